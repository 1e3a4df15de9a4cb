"""Fully digital references. They have one RF chain for each antenna, and take the estimate for the truth."""

from typing import Literal, get_args

from torch import nn

from precoders.base.errors import require
from precoders.base.linalg import mode_rows
from precoders.methods.base import Method
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.precoding import Precoding
from precoders.stages.linear import LinearPrecoder, Normalization
from precoders.stages.wmmse import WMMSE

Kind = Literal["mrt", "zf", "rzf"]


class DigitalLinear(Method):
    """Maximum ratio, zero forcing, or zero forcing regularised by K·M·σ².

    They act on each user's strongest eigenmodes, or on its antennas where it has one for each stream.
    """

    def __init__(
        self,
        system: System,
        kind: Kind = "rzf",
        normalize: Normalization = "stream",
        estimator: nn.Module | None = None,
        tracker: nn.Module | None = None,
    ) -> None:
        super().__init__(system, estimator, tracker)
        require(kind in get_args(Kind), "kind", kind, "mrt, zf or rzf")
        self.kind, self.precoder = kind, LinearPrecoder(normalize)

    def design(self, prepared: Estimate, noise_var: float) -> Precoding:
        alpha = {"mrt": None, "zf": 0.0, "rzf": self.system.total_streams * noise_var}[self.kind]
        channel, streams = prepared.matrix, self.system.num_streams
        rows = mode_rows(channel, streams) if streams < self.system.num_rx else channel.flatten(-3, -2)
        precoder = self.precoder(rows, alpha).resolve_conj()
        return self.complete(Precoding(precoder), prepared, noise_var)


class DigitalWMMSE(Method):
    """Sum-rate maximisation by WMMSE, from regularised zero forcing."""

    def __init__(
        self, system: System, iterations: int = 30, estimator: nn.Module | None = None, tracker: nn.Module | None = None
    ) -> None:
        super().__init__(system, estimator, tracker)
        self.solver = WMMSE(system.num_streams, iterations)

    def design(self, prepared: Estimate, noise_var: float) -> Precoding:
        return self.complete(Precoding(self.solver(prepared.matrix, noise_var)), prepared, noise_var)
