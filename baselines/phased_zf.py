"""Conjugate phases, then zero forcing."""

from dataclasses import dataclass

from jaxtyping import Complex
from torch import Tensor

from precoders.base.linalg import (
    mode_rows,
    per_user,
    unit_power,
    whitener,
)
from precoders.methods.base import Method
from precoders.radio.network import Analog, phase_shifters
from precoders.signals.estimate import Estimate
from precoders.signals.observation import Observation
from precoders.signals.precoding import Precoding
from precoders.stages.linear import LinearPrecoder


@dataclass(frozen=True)
class _Prepared:
    estimate: Estimate
    precoding: Precoding


class PhasedZF(Method):
    """Liang, Xu and Dong: conjugate phases of each stream's channel on K·M chains, then zero forcing."""

    def beams(self, channel: Complex[Tensor, "... users rx tx"]) -> Analog:
        """F_RF for an estimated channel."""
        return phase_shifters(mode_rows(channel, self.system.num_streams).mH.angle(), self.system.phase_bits)

    def prepare(self, observation: Observation) -> _Prepared:
        estimate = self.estimate(observation)
        analog = self.beams(estimate.matrix)
        to_chains = whitener(analog)
        rows = mode_rows(per_user(estimate.matrix, analog @ to_chains), self.system.num_streams)
        return _Prepared(estimate, Precoding(unit_power(to_chains @ LinearPrecoder()(rows, 0.0), analog), analog))

    def design(self, prepared: _Prepared, noise_var: float) -> Precoding:
        return self.complete(prepared.precoding, prepared.estimate, noise_var)
