"""Weighted sum-rate maximisation by the WMMSE iteration (Shi, Razaviyayn, Luo and He, 2011)."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from precoders.base.errors import require
from precoders.base.gradients import root, with_gradient_of
from precoders.base.linalg import (
    diagonal,
    eigh,
    energy,
    mode_rows,
    per_user,
    positive,
    power,
    regularize,
    solve_hermitian,
    spanning,
    unit_power,
)
from precoders.base.shapes import check_streams, checked
from precoders.signals.links import Received, interference_covariance, own_streams
from precoders.stages.linear import LinearPrecoder
from precoders.stages.objective import Weights

Noise = float | Float[Tensor, "... users"]
_NEWTON_STEPS = 8


@dataclass(frozen=True)
class Receivers:
    """The MMSE receivers U_k and the weights `W_k = L_k L_kᴴ` at one precoder, in factored form.

    The WMMSE cost of another precoder F is `Σ_k ‖filters_k H_k F − targets_k E_k‖² + noise_cost`, with E_k
    selecting user k's columns.

    Attributes:
        filters: `L_kᴴ U_kᴴ`.
        targets: `L_kᴴ`.
        rates: Each user's rate in nat, without its weight.
        noise_cost: `Σ_k σ_k² ‖filters_k‖²`, which is also the slope of the rate against the log of the power.
    """

    filters: Complex[Tensor, "... users user_streams rx"]
    targets: Complex[Tensor, "... users user_streams user_streams"]
    rates: Float[Tensor, "... users"]
    noise_cost: Float[Tensor, "..."]

    @classmethod
    def of(cls, received: Received, noise_var: Noise, weights: Weights = None) -> "Receivers":
        """The receivers for `received = H_k F`."""
        signal = own_streams(received)
        matched = solve_hermitian(regularize(interference_covariance(received), noise_var), signal).mH
        if signal.shape[-1] == 1:
            gain = (1 + (matched.mT * signal).real.sum(-2, keepdim=True)).sqrt()
            filters, targets = matched * gain.reciprocal(), gain.to(signal.dtype)
        else:
            lower = torch.linalg.cholesky(regularize(matched @ signal, 1.0))
            filters, targets = torch.linalg.solve_triangular(lower, matched, upper=False), lower.mH
        rates = 2 * diagonal(targets).log().sum(-1)
        if weights is not None:
            roots = root(weights(rates) if callable(weights) else weights)[..., None, None]
            filters = filters * roots
            targets = targets * roots
        return cls(filters, targets, rates, (noise_var * energy(filters)).sum(-1))

    def terms(
        self, channel: Complex[Tensor, "... users rx n"]
    ) -> tuple[Complex[Tensor, "... streams n"], Complex[Tensor, "... n streams"]]:
        """The rows G, for which the surrogate's quadratic term is `Gᴴ G`, and its linear term."""
        rows = self.filters @ channel
        return rows.flatten(-3, -2), (self.targets.mH @ rows).flatten(-3, -2).mH

    def target_matrix(self) -> Complex[Tensor, "... streams streams"]:
        """The block-diagonal Z for which the linear term is `Gᴴ Z`."""
        blocks = torch.diag_embed(self.targets.movedim(-3, -1), dim1=-4, dim2=-2)
        return blocks.flatten(-4, -3).flatten(-2)


class WMMSE(nn.Module):
    """A local maximum of the weighted sum rate on a known channel, at total power 1.

    The precoder stays in the channel's row space, so the work does not grow with N_T. The power multiplier
    is exact: Newton's method on the eigenvalues of a K·M × K·M matrix.
    """

    def __init__(self, num_streams: int = 1, iterations: int = 30) -> None:
        super().__init__()
        require(iterations >= 1, "iterations", iterations, "at least 1")
        self.num_streams = num_streams
        self.iterations = iterations

    def forward(
        self,
        channel: Complex[Tensor, "... users rx tx"],
        noise_var: Noise,
        weights: Weights = None,
        start: Complex[Tensor, "... tx streams"] | None = None,
    ) -> Complex[Tensor, "... tx streams"]:
        """`F ← (Σ_k w_k H_kᴴ U_k W_k U_kᴴ H_k + μ I)⁻¹ [w_k H_kᴴ U_k W_k]_k`, for MMSE receivers U and weights W.

        Args:
            channel: H.
            noise_var: σ², for all users or for each.
            weights: Each user's weight w_k, or a function from the rates to them; `None` for 1.
            start: The first F; by default RZF on each user's strongest eigenmodes.

        Returns:
            F, at power 1.
        """
        channel = checked("channel", channel, "users rx tx")
        users, num_rx, num_tx = channel.shape[-3:]
        require(self.num_streams <= num_rx, "num_streams", self.num_streams, f"at most the channel's rx ({num_rx})")
        if start is None:
            start = _regularized_start(channel, noise_var, self.num_streams)
        start = checked("start", start, "tx streams", tx=num_tx).to(channel.dtype)
        check_streams("start", start.shape[-1], users)
        stacked = channel.flatten(-3, -2)
        gram = (stacked @ stacked.mH).unflatten(-2, (users, num_rx))
        received = per_user(channel, start)
        for _ in range(self.iterations):
            receivers = Receivers.of(received, noise_var, weights)
            filters = receivers.filters
            cross = (filters @ gram).flatten(-3, -2).mH.unflatten(-2, (users, num_rx))
            mixing = _within_budget((filters @ cross).flatten(-3, -2), receivers.target_matrix())
            received = per_user(cross, mixing)
        return unit_power((filters @ channel).flatten(-3, -2).mH @ mixing)


class AcceleratedWMMSE(nn.Module):
    """WMMSE with momentum, for where the plain iteration creeps: at high SNR, and under weights that move.

    It has the call of `WMMSE`. The noise is scaled with the power, which makes the multiplier a closed form.
    """

    def __init__(self, num_streams: int = 1, steps: int = 60, momentum: float = 0.85) -> None:
        super().__init__()
        self.num_streams = num_streams
        self.steps = steps
        self.momentum = momentum

    def forward(
        self, channel: Complex[Tensor, "... users rx tx"], noise_var: Noise, weights: Weights = None
    ) -> Complex[Tensor, "... tx streams"]:
        """The precoder at power 1."""
        row_space = spanning(channel.flatten(-3, -2).mH)
        channel = per_user(channel, row_space)
        solution = precoder = _regularized_start(channel, noise_var, self.num_streams)
        for step in range(self.steps):
            receivers = Receivers.of(per_user(channel, precoder), noise_var, weights)
            rows = (receivers.filters @ channel).flatten(-3, -2)
            mixing = solve_hermitian(regularize(rows @ rows.mH, receivers.noise_cost), receivers.target_matrix())
            previous, solution = solution, unit_power(rows.mH @ mixing)
            momentum = self.momentum if 0 < step < 0.9 * self.steps else 0
            precoder = unit_power(solution + momentum * (solution - previous))
        return row_space @ solution


def _regularized_start(
    channel: Complex[Tensor, "... users rx n"], noise_var: Noise, num_streams: int
) -> Complex[Tensor, "... n streams"]:
    total_noise = (noise_var * torch.ones_like(channel[..., 0, 0].real)).sum(-1) * num_streams
    return LinearPrecoder()(mode_rows(channel, num_streams), total_noise)


def _within_budget(gram: Complex[Tensor, "... n n"], targets: Complex[Tensor, "... n n"]) -> Complex[Tensor, "... n n"]:
    """`X = (gram + μI)⁻¹ targets`, with the least μ ≥ 0 for which `tr(Xᴴ gram X) ≤ 1`."""
    values, vectors = eigh(gram.detach())
    floor = positive(torch.finfo(values.dtype).eps * values[..., -1:])
    rotated = (vectors.mH @ targets.detach()) * (values > floor)[..., None]
    values = torch.maximum(values, floor)
    load = values * power(rotated).sum(-1)
    # From this lower bound Newton's method on power^(-1/2), which is concave, rises monotonically.
    multiplier = (load.sqrt() - values).amax(-1, keepdim=True).clamp_min(0)
    for _ in range(_NEWTON_STEPS):
        inverse = (values + multiplier).reciprocal()
        shares = load * inverse * inverse
        total = shares.sum(-1, keepdim=True)
        multiplier = multiplier + (
            total * (total.sqrt() - 1) / positive((shares * inverse).sum(-1, keepdim=True))
        ).clamp_min(0)
    if gram.requires_grad or targets.requires_grad:
        return _with_implicit_gradient(gram, targets, multiplier[..., 0])
    return vectors @ (rotated * (values + multiplier).reciprocal()[..., None])


def _with_implicit_gradient(
    gram: Complex[Tensor, "... n n"], targets: Complex[Tensor, "... n n"], multiplier: Float[Tensor, "..."]
) -> Complex[Tensor, "... n n"]:
    """The same X, where a positive μ moves so that the power stays 1."""
    shifted = regularize(gram, multiplier)
    mixing = solve_hermitian(shifted, targets)
    spent = diagonal(mixing.mH @ gram @ mixing).sum(-1)
    fall = 2 * diagonal(mixing.mH @ gram @ solve_hermitian(shifted, mixing)).sum(-1).detach()
    active = (multiplier > 0) & (fall > 0)
    multiplier = with_gradient_of(multiplier, spent / torch.where(active, fall, torch.inf))
    return solve_hermitian(regularize(gram, multiplier), targets)
