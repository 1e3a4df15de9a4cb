"""What is maximised, expressed as the weights that WMMSE gives to the users' rates."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, get_args

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from precoders.base.errors import require
from precoders.base.linalg import energy, positive
from precoders.radio.band import Band

Kind = Literal["sum_rate", "proportional_fair", "max_min"]
PerUser = Float[Tensor, "... users"]
Weights = PerUser | Callable[[PerUser], PerUser] | None  # fixed, or following the users' rates

LEAST_RATE = 1e-3  # under a logarithm, a lower rate counts as this
_SHARPNESS = 0.5  # of the soft minimum, over log SINRs; at low SNR, one step moves those by twice the log weight
_MEMORY_GAIN = 0.2  # the share of a round's correction that stays in the weights
_WIDEST_SPREAD = 12.0  # between the logarithms of two weights, so that no user is switched off for good


@dataclass(frozen=True)
class Objective:
    """`Σ w_k R_k`, `Σ w_k ln R_k` or `min R_k / w_k`, of the users' rates averaged over the band."""

    kind: Kind
    user_weights: Sequence[float] | None
    num_users: int

    def __post_init__(self) -> None:
        require(self.kind in get_args(Kind), "objective", self.kind, "sum_rate, proportional_fair or max_min")
        if self.user_weights is not None:
            valid = len(self.user_weights) == self.num_users and all(0 < w < math.inf for w in self.user_weights)
            require(valid, "user_weights", list(self.user_weights), f"{self.num_users} positive numbers")

    @property
    def note(self) -> str | None:
        """What to say beside a method's label."""
        return {"proportional_fair": "proportional fair", "max_min": "max-min"}.get(self.kind)

    def value(self, rates: PerUser) -> Float[Tensor, "..."]:
        """The objective at these rates."""
        weights = rates.new_tensor(self.user_weights or [1.0])
        if self.kind == "max_min":
            return (rates / weights).amin(-1)
        return (weights * (rates if self.kind == "sum_rate" else rates.clamp_min(LEAST_RATE).log())).sum(-1)

    def weights(self, channel: Complex[Tensor, "... users rx tx"], band: Band) -> Weights:
        """The weights for one design on this channel."""
        given = None if self.user_weights is None else channel.real.new_tensor(self.user_weights)
        if self.kind == "sum_rate":
            return given
        reachable = band.mean(energy(channel), -2) > 0
        return _FairWeights(self.kind, channel.real.new_ones(()) if given is None else given, reachable)


class _FairWeights:
    """The slope of the objective at the present rates. A blocked user is left out of it.

    The minimum has no slope, so it is softened, and the weights remember their corrections until the rates are
    equal: the exponential method of multipliers.
    """

    def __init__(self, kind: Kind, given: PerUser, reachable: Bool[Tensor, "... users"]) -> None:
        self.kind = kind
        self.given = given
        self.reachable = reachable
        self.memory = torch.zeros_like(reachable, dtype=given.dtype)

    def __call__(self, rates: PerUser) -> PerUser:
        """`rates` may have axes for subcarriers and samples, over which they are averaged."""
        *batch, users = self.reachable.shape
        mean = rates.reshape(*batch, -1, users).mean(-2)
        if self.kind == "proportional_fair":
            weights = self.given / mean.clamp_min(LEAST_RATE)
        else:
            weights = self._soft_minimum(mean)
        weights = weights * self.reachable
        weights = weights / positive(weights.amax(-1, keepdim=True))
        return weights.reshape(*batch, *(1,) * (rates.ndim - mean.ndim), users)

    def _soft_minimum(self, rates: PerUser) -> PerUser:
        shares = self.given * self.reachable
        even = shares * rates.sum(-1, keepdim=True) / positive(shares.sum(-1, keepdim=True))
        correction = (_SHARPNESS * (_log_sinr(even) - _log_sinr(rates))).clamp(-1, 1)
        logits = torch.where(self.reachable, self.memory + correction, -_WIDEST_SPREAD)
        memory = torch.where(self.reachable, self.memory + _MEMORY_GAIN * correction, -_WIDEST_SPREAD)
        self.memory = (memory - memory.amax(-1, keepdim=True)).clamp_min(-_WIDEST_SPREAD)
        return logits.exp()


def _log_sinr(rates: PerUser) -> PerUser:
    """`ln(e^R − 1)`, without overflow."""
    return rates + positive(-(-rates).expm1()).log()
