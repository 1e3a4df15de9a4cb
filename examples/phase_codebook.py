"""A codebook of one's own: the phase at every port, in a few bits."""

import math

import torch
from torch import Tensor

import precoders


class PhaseCodebook(precoders.FeedbackCodebook):
    def __init__(self, system: precoders.System, phase_bits: int = 2) -> None:
        super().__init__(system)
        self.phase_bits = phase_bits
        self.step = 2 * math.pi / 2**phase_bits

    def encode(self, wanted: Tensor, noise_var: float, generator: torch.Generator) -> Tensor:
        return (wanted.angle() / self.step).round().long() % 2**self.phase_bits  # [user, sub-band, tx, stream]

    def decode(self, indices: Tensor) -> Tensor:
        return torch.exp(1j * self.step * indices.double())

    def bits(self, indices: Tensor) -> int:
        return self.phase_bits * indices[0].numel()
