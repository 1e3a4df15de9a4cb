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
from precoders.radio.network import Analog
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.observation import Observation
from precoders.signals.precoding import Precoding
from precoders.stages.linear import LinearPrecoder


@dataclass(frozen=True)
class _Prepared:
    estimate: Estimate
    precoding: Precoding


def streams_behind(
    analog: Analog, estimate: Estimate, system: System
) -> tuple[Complex[Tensor, "... chains chains"], Complex[Tensor, "... streams chains"]]:
    """T for which `F_RF T` is orthonormal, and each stream's channel behind that."""
    shared = system.band.shared(analog, -3)
    to_chains = whitener(shared)
    return to_chains, mode_rows(per_user(estimate.matrix, shared @ to_chains), system.num_streams)


class PhasedZF(Method):
    """Liang, Xu and Dong: conjugate phases of each stream's channel on K·M chains, then zero forcing.

    On a band a stream's channel is an eigenvector of its user's covariance. Sub-arrays take the streams in turn.
    """

    def beams(self, channel: Complex[Tensor, "... users rows tx"]) -> Analog:
        """F_RF for an estimated channel, with each user's rows of all subcarriers."""
        network = self.system.network
        return network.shifters(network.for_all_chains(mode_rows(channel, self.system.num_streams).mH.angle()))

    def prepare(self, observation: Observation) -> _Prepared:
        band = self.system.band
        estimate = self.at_chains(self.estimate(observation))
        analog = self.beams(band.stacked(estimate.matrix))
        to_chains, rows = streams_behind(analog, estimate, self.system)
        baseband = unit_power(to_chains @ LinearPrecoder()(rows, 0.0), band.shared(analog, -3))
        return _Prepared(estimate, Precoding(baseband, analog))

    def design(self, prepared: _Prepared, noise_var: float) -> Precoding:
        return self.complete(prepared.precoding, prepared.estimate, noise_var)
