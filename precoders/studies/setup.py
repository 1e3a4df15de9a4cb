"""What the harness hands to a study."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor, nn

from precoders.base.errors import InputError
from precoders.base.linalg import energy, power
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

    def downlink(self, channel: Complex[Tensor, "... users rx tx"], precoding: Precoding, noise_var: float) -> Downlink:
        """The one way in which every method is scored."""
        return Downlink.of(
            channel, precoding, noise_var, self.scenario.system.dac_bits, self.interferers, self.designed
        )

    def check(self, label: str, precoding: Precoding, batch: int) -> None:
        """Refuse to score a precoder that the system could not transmit."""
        system = self.scenario.system
        if not isinstance(precoding, Precoding):
            raise InputError(f"method {label} must return a precoders.Precoding, got {type(precoding).__name__}")
        analog, shape = precoding.analog, (batch, system.num_tx, system.total_streams)
        faults = {
            f"an F that is not of shape {list(shape)}": precoding.matrix.shape != shape,
            "a precoder that is not finite, or whose power is over 1": not (
                energy(precoding.matrix) <= 1 + _TOLERANCE
            ).all(),
        }
        if analog is not None:
            moduli = power(analog[analog != 0] if precoding.switched else analog) * system.num_tx
            faults[f"more than {system.num_rf} RF chains"] = analog.shape[-1] > system.num_rf
            faults["an F_RF that is not of modulus 1/√N_T"] = bool(((moduli - 1).abs() > _TOLERANCE).any())
            if system.phase_bits is not None:
                steps = analog.angle() * 2**system.phase_bits / (2 * torch.pi)
                faults["an F_RF that is off the phase grid"] = bool(((steps - steps.round()).abs() > _TOLERANCE).any())
        for fault, found in faults.items():
            if found:
                raise InputError(f"method {label} returned {fault}; correct the method")


def series(label: str, columns: dict[str, Any], start: int, measurement: Measurement) -> Series:
    """A measurement on the realisations from `start` on, ready to store."""
    values = measurement.values.detach().to("cpu", torch.float64).numpy()
    numbers = np.arange(start, start + len(values))
    return Series(label, measurement.metric, columns, numbers, values.reshape(len(values), -1), measurement.axis)
