"""Symbols through the precoder, the channel and the combiner."""

import torch
from jaxtyping import Complex
from torch import Tensor

from precoders.base.linalg import positive, power
from precoders.base.randomness import complex_normal
from precoders.metrics.downlink import Downlink

Symbols = Complex[Tensor, "links streams symbols"]


class SymbolLink:
    """One link for each realisation and subcarrier. Each stream is divided by its true gain."""

    def __init__(self, downlink: Downlink) -> None:
        self.received = downlink.received.flatten(0, -4)
        self.filters = downlink.filters().flatten(0, -4)
        gain = (self.filters @ self.received).flatten(1, 2).diagonal(dim1=-2, dim2=-1)[..., None]
        self.equalizer = gain.conj() / positive(power(gain))
        self.colouring = torch.linalg.cholesky(downlink.noise.flatten(0, -4))

    def __call__(self, symbols: Symbols, generator: torch.Generator) -> Symbols:
        """What the users detect."""
        white = complex_normal((*self.received.shape[:-1], symbols.shape[-1]), generator).to(self.received)
        return (self.filters @ (self.received @ symbols[:, None] + self.colouring @ white)).flatten(
            1, 2
        ) * self.equalizer
