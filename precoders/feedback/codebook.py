"""The interface of a codebook."""

from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from precoders.base.errors import InputError
from precoders.radio.system import System

Directions = Complex[Tensor, "users subbands tx streams"]


class FeedbackCodebook(nn.Module):
    """Takes what a user wants to indices, and indices to directions. A new one writes `encode`, `decode` and `bits`.

    The station gets only what `decode` makes of the indices. The users are the batch, and the axis of the sub-bands
    is there even on one carrier.

    Attributes:
        refits: Whether a user may encode several times, to fit the report to its receiver.
        follows_snr: Whether `encode` reads the noise variance.
    """

    refits = True
    follows_snr = False

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system

    def forward(
        self, wanted: Directions, noise_var: float = 1.0, generator: torch.Generator | None = None
    ) -> Directions:
        """`decode(encode(wanted))`.

        Args:
            wanted: For each stream, the conjugate `Hᴴ u` of the channel behind a receive filter u.
            noise_var: The downlink's σ².
            generator: For anything random.

        Returns:
            The directions as the station rebuilds them.
        """
        return self.encode_and_decode(wanted, noise_var, generator or torch.Generator())[1]

    def encode_and_decode(
        self, wanted: Directions, noise_var: float, generator: torch.Generator
    ) -> tuple[Any, Directions]:
        """The indices and their directions. A trained codebook may give those a gradient that indices cannot carry."""
        indices = self.encode(wanted, noise_var, generator)
        return indices, self.decode(indices)

    def encode(self, wanted: Directions, noise_var: float, generator: torch.Generator) -> Any:
        """The indices, as a tensor or a dataclass of tensors, each with the users as its first axis."""
        raise self._lacks("encode")

    def decode(self, indices: Any) -> Directions:
        """The directions. Their scale does not matter."""
        raise self._lacks("decode")

    def bits(self, indices: Any) -> Float[Tensor, " users"] | float:
        """The size of each user's indices, or one number for all."""
        raise self._lacks("bits")

    def channel_uses(self) -> int:
        """Of the downlink pilots for one report. A hybrid shows its ports a few beams at a time, in as many uses."""
        return self.system.num_tx

    def departure(self) -> str | None:
        """Where it goes past a standard that it follows, in words."""
        return None

    def _lacks(self, name: str) -> InputError:
        return InputError(f"{type(self).__name__} has no {name}; a codebook writes encode, decode and bits")
