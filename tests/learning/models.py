"""Small models to train. A second process can import them from here."""

import os
import shutil
from pathlib import Path

import torch

import precoders as p


def overrides_for(model: type) -> list[str]:
    return ["model=rzf", f"model._target_={__name__}.{model.__name__}", "csi=perfect", "mismatch=none"]


class ComplexGains(p.Method):
    """Multiplies each antenna by a complex gain before it takes the phases."""

    def __init__(self, system: p.System, **of_rzf) -> None:
        super().__init__(system)
        self.gains = torch.nn.Parameter(torch.exp(0.1j * torch.arange(system.num_tx)))
        self.register_buffer("mixing", torch.eye(system.num_tx, dtype=torch.complex64))

    def design(self, estimate, noise_var):
        beams = (estimate.matrix[..., 0, :] @ self.mixing * self.gains.conj()).mH
        analog = p.phase_shifters(beams.angle(), 4, straight_through=True)
        users = analog.shape[-1]
        return p.Precoding(torch.eye(users).to(analog).expand(len(analog), -1, -1) / users**0.5, analog)


class MixedGains(ComplexGains):
    """Has a real parameter too, which comes first."""

    def __init__(self, system: p.System, **of_rzf) -> None:
        super().__init__(system)
        gains = self._parameters.pop("gains")
        self.unused = torch.nn.Parameter(torch.zeros(()))
        self.gains = gains


class Photographer(ComplexGains):
    """In its sixth step it copies the folder `unbroken` to `stopped`, which is then as a kill would have left it."""

    def __init__(self, system: p.System, root: str, **of_rzf) -> None:
        super().__init__(system)
        self.root = Path(root)
        self.steps = 0

    def design(self, estimate, noise_var):
        self.steps += self.training
        is_first_process = os.environ.get("LOCAL_RANK", "0") == "0"
        if self.steps == 6 and is_first_process and not (self.root / "stopped").exists():
            shutil.copytree(self.root / "unbroken", self.root / "stopped")
        return super().design(estimate, noise_var)
