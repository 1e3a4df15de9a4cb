"""The hardware that every method is given."""

import math
from dataclasses import dataclass

from precoders.base.errors import require


@dataclass(frozen=True)
class System:
    """One base station with a uniform linear array, and its users.

    Attributes:
        num_tx: Antennas at the base station, N_T.
        num_rf: RF chains, N_RF, with K·M ≤ N_RF ≤ N_T.
        num_users: K.
        num_rx: Antennas at a user, N_R, half a wavelength apart.
        num_streams: Streams for a user, M.
        spacing: Antenna spacing at the base station, in wavelengths.
        phase_bits: Resolution of the phase shifters; `None` for continuous phases.
        dac_bits: Resolution of the DACs; `None` for ideal ones.
    """

    num_tx: int = 64
    num_rf: int = 16
    num_users: int = 8
    num_rx: int = 2
    num_streams: int = 1
    spacing: float = 0.5
    phase_bits: int | None = 4
    dac_bits: int | None = None

    def __post_init__(self) -> None:
        for name in ("num_tx", "num_rf", "num_users", "num_rx", "num_streams"):
            require(getattr(self, name) >= 1, name, getattr(self, name), "at least 1")
        for name in ("phase_bits", "dac_bits"):
            bits = getattr(self, name)
            require(bits is None or 1 <= bits <= 12, name, bits, "1 to 12, or null for no quantisation")
        require(0 < self.spacing < math.inf, "spacing", self.spacing, "positive")
        streams = self.num_streams
        require(streams <= self.num_rx, "num_streams", streams, f"at most num_rx ({self.num_rx})")
        require(
            self.total_streams <= self.num_rf <= self.num_tx,
            "num_rf",
            self.num_rf,
            f"between num_users × num_streams ({self.total_streams}) and num_tx ({self.num_tx})",
        )

    @property
    def total_streams(self) -> int:
        """K·M."""
        return self.num_users * self.num_streams
