"""The RF precoder from an eigenvalue decomposition: equations (26) and (27)."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, get_args

import torch
from jaxtyping import Complex
from torch import Tensor, nn

from precoders.base.errors import InputError, require
from precoders.base.linalg import eigh, fix_phase, positive, power
from precoders.base.randomness import complex_normal, seeded
from precoders.radio.network import phase_shifters
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.gaussian import BivariateGaussian
from precoders.signals.moments import Moments
from precoders.signals.paths import Paths
from precoders.stages.moments import ChannelMoments

Covariance = Literal["user", "pooled", "cluster"]
_GUARD_VECTORS = 2


class EVDPrecoder(nn.Module):
    """F_RF from the phases of dominant eigenvectors, found by subspace iteration.

    Users take chains in turn: all first eigenvectors, then all second ones, and so on. The chains left for
    the last round go to the users with the largest next eigenvalue.

    Args:
        covariance: `user` for each user's `E[H_kᴴ H_k]`; `pooled` for their sum; `cluster` for the
            covariance of a path drawn from (9), fitted over the user's paths.
        iterations: Rounds of subspace iteration.
    """

    def __init__(self, system: System, covariance: Covariance = "user", iterations: int = 2) -> None:
        super().__init__()
        require(covariance in get_args(Covariance), "covariance", covariance, "user, pooled or cluster")
        require(iterations >= 1, "iterations", iterations, "at least 1")
        self.system, self.covariance, self.iterations = system, covariance, iterations
        self.needs_paths = covariance == "cluster"

    def forward(self, moments: Moments, paths: Paths | None = None) -> Complex[Tensor, "... tx chains"]:
        chains = self.system.num_rf
        start = moments.mean.mH
        if self.covariance == "pooled":
            start = moments.mean.flatten(-3, -2).mH[..., None, :, :]
            vectors, _ = self._dominant(lambda x: moments.second_moment_times(x).sum(-3, keepdim=True), start, chains)
            return phase_shifters(vectors[..., 0, :, :].angle(), self.system.phase_bits)
        if self.covariance == "cluster":
            if paths is None:
                raise InputError("covariance=cluster is fitted over paths; pass those of a PathEstimator")
            moments = _cluster_moments(paths)
        users = start.shape[-3]
        rounds, extra = divmod(chains, users)
        vectors, values = self._dominant(moments.second_moment_times, start, rounds + bool(extra))
        beams = vectors.movedim(-3, -1).flatten(-2)
        if extra:
            strongest = values[..., -1].topk(extra).indices + rounds * users
            beams = torch.cat([beams[..., : rounds * users], beams.take_along_dim(strongest[..., None, :], -1)], -1)
        return phase_shifters(beams.angle(), self.system.phase_bits)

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
            block = torch.linalg.qr(product * positive(product.real.abs().amax((-2, -1), True)).reciprocal())[0]
        values, rotation = eigh(block.mH @ times(block))
        return fix_phase(block @ rotation.flip(-1)[..., :count]), values.flip(-1)[..., :count]


def _cluster_moments(paths: Paths) -> Moments:
    """Moments of one path with the user's whole power, at an angle drawn from the fit to its paths.

    The phase drops out of `E[Hᴴ H]`, so only the angle's marginal is fitted.
    """
    strength = power(paths.gains).sum(-2)
    fit = BivariateGaussian.fit(torch.stack([paths.angles, torch.zeros_like(paths.angles)], -1), strength)
    gain = strength.sum(-1).sqrt()[..., None, None].to(paths.gains.dtype)
    centre = replace(paths, angles=torch.zeros_like(fit.rho[..., None]), gains=gain)
    return ChannelMoments()(Estimate(centre.matrix(), torch.zeros_like(fit.rho), centre, fit))
