"""The RF precoder from an eigenvalue decomposition: equations (26) and (27)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, get_args

import torch
from einops import rearrange
from jaxtyping import Complex
from torch import Tensor, nn

from precoders.base.errors import InputError, require
from precoders.base.linalg import eigh, fix_phase, identity, positive, power, spanning
from precoders.base.randomness import complex_normal, seeded
from precoders.base.shapes import checked
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.gaussian import BivariateGaussian
from precoders.signals.moments import Moments
from precoders.signals.paths import Paths
from precoders.stages.moments import ChannelMoments

Covariance = Literal["user", "pooled", "cluster"]
_GUARD_VECTORS = 2
_START_SUBCARRIERS = 4  # spread over the band; their channels start the iteration


class EVDPrecoder(nn.Module):
    """F_RF from the phases of dominant eigenvectors, found by subspace iteration.

    Users take chains in turn: all first eigenvectors, then all second ones, and so on. The chains left for
    the last round go to the users with the largest next eigenvalue. On a band the second moment is averaged
    over the subcarriers. On sub-arrays each chain takes the dominant eigenvector of its own block.

    Args:
        covariance: `user` for each user's `E[H_kᴴ H_k]`; `pooled` for their sum; `cluster` for the
            covariance of a path drawn from (9), fitted over the user's paths.
        iterations: Rounds of subspace iteration.
    """

    def __init__(self, system: System, covariance: Covariance = "user", iterations: int = 2) -> None:
        super().__init__()
        require(covariance in get_args(Covariance), "covariance", covariance, "user, pooled or cluster")
        require(iterations >= 1, "iterations", iterations, "at least 1")
        self.band = system.band
        self.network = system.network
        self.covariance = covariance
        self.iterations = iterations
        self.needs_paths = covariance == "cluster"

    def forward(self, moments: Moments, paths: Paths | None = None) -> Complex[Tensor, "... tx chains"]:
        """`F_RF = exp(j arg V) / √N_T`, for the dominant eigenvectors V of `E[H_kᴴ H_k]`.

        Args:
            moments: The users' means and covariances.
            paths: Needed for `covariance="cluster"` alone.

        Returns:
            F_RF for the whole band.
        """
        band = self.band
        checked("moments.mean", moments.mean, "users rx tx", tx=self.network.antennas)
        picked = torch.linspace(0, band.size - 1, min(band.size, _START_SUBCARRIERS)).round().long()
        start = band.by_user(moments.mean, -4)[..., picked, :, :].flatten(-3, -2).mH
        if self.covariance == "pooled":
            start = rearrange(start, "... user tx n -> ... 1 tx (user n)")
        if self.covariance == "cluster":
            if paths is None:
                raise InputError("covariance=cluster is fitted over paths; pass those of a PathEstimator")
            moments = _cluster_moments(paths)

        def times(vectors: Complex[Tensor, "... users tx n"]) -> Complex[Tensor, "... users tx n"]:
            product = band.mean(moments.second_moment_times(band.shared(vectors, -4)), -4)
            return product.sum(-3, keepdim=True) if self.covariance == "pooled" else product

        beams = self._in_turn(times, start) if self.network.is_full else self._block_by_block(times, start)
        return self.network.shifters(beams.angle())

    def _in_turn(
        self, times: Callable[[Tensor], Tensor], start: Complex[Tensor, "... users tx n"]
    ) -> Complex[Tensor, "... tx chains"]:
        users = start.shape[-3]
        rounds, extra = divmod(self.network.chains, users)
        vectors, values = self._dominant(times, start, rounds + bool(extra))
        beams = rearrange(vectors, "... user tx round -> ... tx (round user)")
        if not extra:
            return beams
        strongest = values[..., -1].topk(extra).indices + rounds * users
        return torch.cat([beams[..., : rounds * users], beams.take_along_dim(strongest[..., None, :], -1)], -1)

    def _block_by_block(
        self, times: Callable[[Tensor], Tensor], start: Complex[Tensor, "... users tx n"]
    ) -> Complex[Tensor, "... tx 1"]:
        """Each sub-array's eigenvector, one below the other. Chain c serves user `c mod K`."""
        users, num_tx = start.shape[-3:-1]
        chains = self.network.chains
        size = num_tx // chains
        probes = nn.functional.pad(identity(num_tx, start), (0, -chains % users * size))
        probes = rearrange(probes, "tx (round user m) -> user tx (round m)", user=users, m=size)
        columns = times(probes.expand(*start.shape[:-1], -1))
        matrix = rearrange(columns, "... user tx (round m) -> ... tx (round user m)", m=size)[..., :num_tx]
        blocks = rearrange(matrix, "... (chain n) (other m) -> ... n m chain other", n=size, m=size)
        vectors = fix_phase(eigh(blocks.diagonal(dim1=-2, dim2=-1).movedim(-1, -3))[1][..., -1:])
        return vectors.flatten(-3, -2)

    def _dominant(
        self, times: Callable[[Tensor], Tensor], start: Complex[Tensor, "... tx n"], count: int
    ) -> tuple[Complex[Tensor, "... tx count"], Tensor]:
        """The `count` leading eigenvectors and eigenvalues of the operator `times`."""
        num_tx = start.shape[-2]
        width = min(num_tx, max(count + _GUARD_VECTORS, start.shape[-1]))
        block = complex_normal((num_tx, width), seeded("design")).to(start).expand(*start.shape[:-1], -1)
        block = torch.cat([start, block], -1)[..., :width]
        for _ in range(self.iterations):
            product = times(block)
            # LAPACK's QR loses accuracy on entries near underflow, so each user is scaled first.
            block = spanning(product * positive(product.detach().real.abs().amax((-2, -1), True)).reciprocal())
        values, rotation = eigh(block.mH @ times(block))
        return fix_phase(block @ rotation.flip(-1)[..., :count]), values.flip(-1)[..., :count]


def _cluster_moments(paths: Paths) -> Moments:
    """Moments of one path with the user's whole power, at an angle drawn from the fit to its paths.

    The phase drops out of `E[Hᴴ H]`, so only the angle's marginal is fitted.
    """
    strength = power(paths.gains).sum(-2)
    fit = BivariateGaussian.fit(torch.stack([paths.angles, torch.zeros_like(paths.angles)], -1), strength)
    shares = strength / positive(strength.sum(-1, keepdim=True))

    def centred(values: Tensor | None) -> Tensor | None:
        return None if values is None else (shares * values).sum(-1, keepdim=True)

    # One receive antenna for each polarisation makes them independent.
    ports = identity(paths.num_polarizations, paths.gains).reshape(-1, 1)
    centre = replace(
        paths,
        angles=torch.zeros_like(fit.rho[..., None]),
        gains=(strength.sum(-1) / paths.num_polarizations).sqrt()[..., None, None] * ports,
        column_scales=centred(paths.column_scales),
        row_steps=centred(paths.row_steps),
    )
    return ChannelMoments()(Estimate(centre.matrix(), torch.zeros_like(fit.rho), centre, fit))
