"""What a method returns."""

from dataclasses import dataclass, field
from functools import cached_property

from jaxtyping import Complex
from torch import Tensor

from precoders.signals.estimate import Estimate


@dataclass(frozen=True)
class Precoding:
    """A precoder `F = F_RF F_BB` with `‖F‖_F² ≤ 1`. User k owns columns `k·M … k·M + M − 1`.

    Attributes:
        baseband: F_BB, or the whole precoder of a fully digital method.
        analog: F_RF, of modulus `1/√N_T` (zero where a link is switched off); `None` if fully digital.
        combiner: The method's own W, which `receiver=designed` scores.
        estimate: The belief that the design rests on, for the NMSE and entropy metrics.
        stats: Values for each realisation, such as `iterations`. Each becomes a metric.
        switched: Whether each link has a switch, which the power model counts.
    """

    baseband: Complex[Tensor, "... chains streams"]
    analog: Complex[Tensor, "... tx chains"] | None = None
    combiner: Complex[Tensor, "... users rx user_streams"] | None = None
    estimate: Estimate | None = None
    stats: dict[str, Tensor] = field(default_factory=dict)
    switched: bool = False

    @cached_property
    def matrix(self) -> Complex[Tensor, "... tx streams"]:
        """F."""
        return self.baseband if self.analog is None else self.analog @ self.baseband
