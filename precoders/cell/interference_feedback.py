"""The users' feedback on how much interference they receive from other sites."""

from collections import deque

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from precoders.base.linalg import diagonal
from precoders.cell.slot_channels import RxCovariance, SlotChannels
from precoders.radio.band import Band

_MIN_NEWEST_WEIGHT = 0.2  # the newest slot has at least this weight in the running mean, which spans about five slots


class InterferenceFeedback:
    """Each user's report of its interference from other sites, by default as a running mean over the recent slots.

    The reports start at what the user would receive if the other sites radiated equally in all directions.

    Args:
        channels: The true channels of the first slot.
        period: The number of slots from one report to the next, each of which has the interference of a single slot;
            `None` for the running mean.
        lag: With a `period`, the number of slots until a report can be used. That is the next slot at the earliest.

    Attributes:
        levels: Each user's interference-to-noise ratio at one antenna, averaged over its antennas and the band.
        count: The number of measurements so far, including the starting value.
    """

    def __init__(self, channels: SlotChannels, period: int | None = None, lag: int = 0) -> None:
        self.layout = channels.layout
        self.band: Band = channels.system.band
        self.amplitude = channels.amplitude
        self.period = period
        self.lag = lag
        self.levels: Float[Tensor, "batch users"] = self.isotropic_levels(torch.tensor(True))
        self.count = 1
        self._under_way: deque[tuple[int, Tensor]] = deque()  # the reports, each with the slot from which it is used

    def isotropic_levels(self, is_busy: Bool[Tensor, "*drops_and_stations"]) -> Float[Tensor, "batch users"]:
        """What each user would report if the busy stations of the other sites radiated equally in all directions."""
        layout = self.layout
        return layout.users_by_site((layout.levels * layout.is_outside * is_busy[..., None]).sum(1) * self.amplitude**2)

    def levels_of(self, interference: RxCovariance) -> Float[Tensor, "batch users"]:
        """The interference-to-noise ratio that each user measures, from the covariance of its interference."""
        return self.band.mean(diagonal(interference).mean(-1), -2).to(self.levels)

    def add(self, levels: Float[Tensor, "batch users"]) -> None:
        """Update the reports with each user's interference-to-noise ratio in one more slot."""
        slot = self.count - 1
        self.count += 1
        if self.period is None:
            self.levels = self.levels.lerp(levels, max(1 / self.count, _MIN_NEWEST_WEIGHT))
            return
        if slot % self.period == 0:
            self._under_way.append((slot + self.lag, levels))
        if self._under_way and self._under_way[0][0] <= slot + 1:
            _, self.levels = self._under_way.popleft()
