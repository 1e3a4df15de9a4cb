"""The mean and covariance of a channel whose paths drift: equations (23) to (25)."""

import math
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from precoders.arrays import Paths, ramp_sum, spatial_frequency
from precoders.batching import map_tensors
from precoders.linalg import per_user, phasor, power
from precoders.observation import Estimate
from precoders.statistics.gaussian import BivariateGaussian


@dataclass(frozen=True)
class Moments:
    """Each user's channel as `mean + Σ_n gains_n e_n + white error`, with independent zero-mean rows e_n.

    `E[e_nᴴ e_n] = T_n − m_nᴴ m_n`. The Toeplitz matrix T_n is kept as the spectrum of its circulant
    embedding, so no N_T × N_T matrix is formed. With no drift there are no paths.

    Attributes:
        path_means: `m_n = E[e^{jδφ} a(θ_n + δθ)ᴴ]`.
        spectra: The eigenvalues of the circulant of size 2·N_T that holds `T_n = E[a aᴴ]`.
        white_var: The variance of the white error in each entry.
    """

    mean: Complex[Tensor, "... users rx tx"]
    gains: Complex[Tensor, "... users rx paths"]
    path_means: Complex[Tensor, "... users paths tx"]
    spectra: Float[Tensor, "... users paths bins"]
    white_var: Float[Tensor, "... users"]

    @classmethod
    def of_matrix(
        cls, channel: Complex[Tensor, "... users rx tx"], white_var: Float[Tensor, "... users"] | None = None
    ) -> "Moments":
        """The moments of a channel that does not drift."""
        if white_var is None:
            white_var = torch.zeros_like(channel[..., 0, 0].real)
        return cls(channel, channel[..., :0], channel[..., :0, :], channel[..., :0, :0].real, white_var)

    def second_moment_times(self, vectors: Complex[Tensor, "... users tx n"]) -> Complex[Tensor, "... users tx n"]:
        """`E[H_kᴴ H_k] @ vectors`."""
        num_rx, num_tx = self.mean.shape[-2:]
        product = self.mean.mH @ (self.mean @ vectors) + num_rx * self.white_var[..., None, None] * vectors
        if not self.gains.shape[-1]:
            return product
        strength = power(self.gains).sum(-2, keepdim=True)
        toeplitz = torch.fft.ifft((strength @ self.spectra).to(vectors.dtype) * torch.fft.fft(vectors.mT, 2 * num_tx))
        coherent = self.path_means.mH @ (strength.mT * (self.path_means @ vectors))
        return product + toeplitz[..., :num_tx].mT - coherent

    def through(self, analog: Complex[Tensor, "... tx chains"]) -> "EquivalentChannel":
        """The moments of `H_k @ analog`."""
        bins = self.spectra.shape[-1]
        transform = torch.fft.fft(analog, bins, dim=-2, norm="ortho") if bins else analog[..., :0, :]
        transform, adjoint = transform.contiguous(), transform.mH.resolve_conj().contiguous()
        mean, path_means = per_user(self.mean, analog), per_user(self.path_means, analog)
        return EquivalentChannel(mean, self.gains, path_means, self.spectra, self.white_var, transform, adjoint)


@dataclass(frozen=True)
class EquivalentChannel:
    """`Moments` behind an analog stage with orthonormal columns, whose Fourier transform is `transform`.

    Its `adjoint` is stored too, since every product with a conjugate view would copy it.
    """

    mean: Complex[Tensor, "... users rx chains"]
    gains: Complex[Tensor, "... users rx paths"]
    path_means: Complex[Tensor, "... users paths chains"]
    spectra: Float[Tensor, "... users paths bins"]
    white_var: Float[Tensor, "... users"]
    transform: Complex[Tensor, "... bins chains"]
    adjoint: Complex[Tensor, "... chains bins"]

    def path_scatter(self, precoder: Complex[Tensor, "... chains streams"]) -> Float[Tensor, "... users paths streams"]:
        """`E|e_n f_j|²`: the power of each stream that a path of unit gain delivers incoherently."""
        total = per_user(self.spectra, power(self.transform @ precoder))
        return (total - power(per_user(self.path_means, precoder))).clamp_min(0)


class ChannelMoments(nn.Module):
    """Moments of an estimated channel under its drift model.

    By Theorem 1, with `z = δθ/σθ`,
    `E[e^{jδφ} a(θ+δθ)ᴴ] = e^{−(1−ρ²)σφ²/2} · E_z[e^{jρσφ z} a(θ+σθ z)ᴴ]`.
    The trapezoid rule evaluates it, on enough nodes to resolve the fastest oscillation in z.
    """

    def forward(self, estimate: Estimate) -> Moments:
        paths, drift = estimate.paths, estimate.drift
        if paths is None or drift is None:
            return Moments.of_matrix(estimate.matrix, estimate.error_var)
        remainder, white_var = drifted_remainder(estimate.matrix - paths.matrix(), drift)
        drift = map_tensors(lambda value: value[..., None, None], drift)
        nodes, weights = _quadrature(paths, drift)
        angles = paths.angles[..., None] + drift.mean_angle + drift.std_angle * nodes
        frequency = spatial_frequency(angles, paths.spacing)
        coherent = weights * (-drift.conditional_std.square() / 2).exp()
        # Both sums are over e^{j n ω}, n = 0 … N_T − 1, so they share their sines.
        count = paths.num_tx
        rotation = coherent * phasor(
            -drift.mean_phase - drift.rho * drift.std_phase * nodes - frequency * ((count - 1) / 2)
        )
        sums = ramp_sum(
            torch.stack([rotation, weights.to(rotation.dtype).expand_as(rotation)], -2), frequency, 0, count
        )
        path_means, lags = sums[..., 0, :].conj().resolve_conj(), sums[..., 1, :]
        mean = paths.gains @ path_means + remainder
        return Moments(mean, paths.gains, path_means, torch.fft.hfft(lags, 2 * count), estimate.error_var + white_var)


def drifted_remainder(
    remainder: Complex[Tensor, "... users rx tx"], drift: BivariateGaussian
) -> tuple[Complex[Tensor, "... users rx tx"], Float[Tensor, "... users"]]:
    """The mean and white variance, after the phase drift, of the part that no path explains."""
    kept = (-drift.std_phase.square()).exp()
    mean = remainder * (kept.sqrt() * phasor(drift.mean_phase))[..., None, None]
    return mean, (1 - kept) * power(remainder).mean((-2, -1))


def _quadrature(paths: Paths, drift: BivariateGaussian) -> tuple[Float[Tensor, " nodes"], Float[Tensor, " nodes"]]:
    """Nodes and weights for a standard normal z, with tails and aliasing both near the rounding error."""
    like = paths.angles
    reach = 7.5 if like.dtype == torch.float64 else 5.0
    slope = 2 * math.pi * paths.spacing * paths.num_tx * drift.std_angle + (drift.rho * drift.std_phase).abs()
    half = math.ceil(reach * (float(slope.max()) + reach) / (2 * math.pi))
    nodes = torch.linspace(-reach, reach, 2 * half + 1, dtype=like.dtype, device=like.device)
    return nodes, (-nodes.square() / 2).softmax(0)
