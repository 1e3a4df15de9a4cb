"""A source of channels as training uses it."""

import copy
import math
from typing import Literal

import torch

from precoders.base.batching import map_tensors
from precoders.base.randomness import seeded
from precoders.channels.base import Channel, ChannelDraw
from precoders.channels.stored import FileChannel, Split

_DROPS_AT_ONCE = 25


def part_of(channel: Channel, split: Split) -> Channel:
    """That part of a file; any other source as it is."""
    if isinstance(channel, FileChannel):
        channel = copy.copy(channel)
        channel.use(split)
    return channel


def for_training(channel: Channel, purpose: Literal["training", "validation"], seed: int) -> Channel:
    """A file's own part for this purpose, and for a slow source a pool of its draws."""
    if drops := getattr(channel, "training_drops", None):
        return _Pool(channel, drops if purpose == "training" else math.ceil(drops / 10), seeded(purpose, seed, 0, 0))
    return part_of(channel, "train" if purpose == "training" else "validation")


class _Pool(Channel):
    """Drops that are drawn at the first call, and then picked at random."""

    def __init__(self, source: Channel, size: int, generator: torch.Generator) -> None:
        super().__init__(source.system)
        self.source = source
        self.size = size
        self.generator = generator
        self.moves = source.moves
        self.drawn: ChannelDraw | None = None

    def forward(self, count: int, generator: torch.Generator, start: int | None = None, *steps: int) -> ChannelDraw:
        if self.drawn is None:
            counts = [min(_DROPS_AT_ONCE, self.size - first) for first in range(0, self.size, _DROPS_AT_ONCE)]
            parts = [self.source(number, self.generator, None, *steps) for number in counts]
            self.drawn = map_tensors(lambda *values: torch.cat(values), *parts)
        chosen = torch.randint(self.size, (count,), generator=generator)
        return map_tensors(lambda value: value[chosen], self.drawn)
