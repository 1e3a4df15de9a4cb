"""A source of channels as the ports of a panel see it."""

import torch

from precoders.channels.base import Channel, ChannelDraw, steering_of


class AtPorts(Channel):
    """For what learns from a channel's draws: pilots, estimators and DLP. A `Scenario` takes the elements' channel."""

    def __init__(self, source: Channel) -> None:
        super().__init__(source.system.ports)
        self.source = source
        for name in ("num_steps", "num_drops", "moves", "training_drops"):
            setattr(self, name, getattr(source, name))

    def unscored(self) -> Channel | None:
        source = self.source.unscored()
        return None if source is None else AtPorts(source)

    def forward(self, count: int, generator: torch.Generator, start: int | None = None, *steps: int) -> ChannelDraw:
        draw: ChannelDraw = self.source(count, generator, start, *steps)
        return ChannelDraw(self.source.system.at_ports(draw.snapshots, steering_of(self.source)), index=draw.index)


def at_ports(channel: Channel) -> Channel:
    """The channel itself, where each element is a port."""
    return channel if channel.system.rows_per_port == 1 else AtPorts(channel)
