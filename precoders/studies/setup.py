"""What the harness hands to a study."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor, nn

from precoders.base.errors import InputError
from precoders.base.linalg import energy
from precoders.channels.interferers import Interferers
from precoders.channels.scenario import Scenario
from precoders.metrics.downlink import Downlink
from precoders.metrics.trial import Measurement
from precoders.signals.precoding import Precoding
from precoders.studies.series import Series

SaveTensors = Callable[[str, float, Tensor, Precoding], None]
_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Setup:
    """One point of a run. The first of `methods` is the reference for paired differences."""

    scenario: Scenario
    methods: dict[str, nn.Module]
    probes: list[nn.Module]
    snr_db: list[float]
    seed: int
    interferers: Interferers
    designed: bool
    num_realizations: int

    def downlink(self, channel: Complex[Tensor, "... users rx tx"], precoding: Precoding, noise_var: float) -> Downlink:
        """The one way in which every method is scored."""
        system = self.scenario.system
        return Downlink.of(channel, precoding, noise_var, system.dac_bits, self.interferers, self.designed, system.band)

    def checked(self, label: str, precoding: Precoding, batch: int) -> Precoding:
        """The precoding to score, unless the system could not transmit it."""
        if not isinstance(precoding, Precoding):
            raise InputError(f"method {label} must return a precoders.Precoding, got {type(precoding).__name__}")
        precoding = precoding.at_antennas()
        if fault := self._transmitter_fault(precoding, batch) or self._receiver_fault(precoding, batch):
            raise InputError(f"method {label} returned {fault}; correct the method")
        return precoding

    def _transmitter_fault(self, precoding: Precoding, batch: int) -> str | None:
        system, analog = self.scenario.system, precoding.analog
        if analog is not None and analog.ndim > 3:
            return f"an F_RF of shape {list(analog.shape)}, where one matrix has to serve the whole band"
        shape = (batch, *system.band.shape, system.num_tx, system.total_streams)
        if precoding.matrix.shape != shape:
            return f"an F that is not of shape {list(shape)}"
        if not (energy(precoding.matrix) <= 1 + _TOLERANCE).all():
            return "a precoder that is not finite, or whose power is over 1"
        fault = None if analog is None else system.network.fault(analog, precoding.switched)
        return fault and f"an F_RF that {fault}"

    def _receiver_fault(self, precoding: Precoding, batch: int) -> str | None:
        system, analog = self.scenario.system, precoding.rx_analog
        if system.rx_network is None:
            return None if analog is None else "a W_RF, though system.num_rx_rf is not set"
        if analog is None:
            return "no W_RF, which system.num_rx_rf asks for and Method.complete adds"
        shape = (batch, system.num_users, system.num_rx, system.num_rx_rf)
        if analog.shape != shape or not analog.isfinite().all():
            return f"a W_RF that is not finite, or not of shape {list(shape)}"
        fault = system.rx_network.fault(analog)
        return fault and f"a W_RF that {fault}"


def series(label: str, columns: dict[str, Any], start: int, measurement: Measurement) -> Series:
    """A measurement on the realisations from `start` on, ready to store."""
    values = measurement.values.detach().to("cpu", torch.float64).numpy()
    numbers = np.arange(start, start + len(values))
    return Series(label, measurement.metric, columns, numbers, values.reshape(len(values), -1), measurement.axis)
