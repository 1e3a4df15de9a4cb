"""Channels and estimates that come from a user's files."""

import math
from collections.abc import Sequence
from typing import Literal, get_args

import torch
from jaxtyping import Int
from torch import Tensor

from precoders.base.errors import InputError, require
from precoders.base.linalg import energy, positive
from precoders.base.randomness import seeded
from precoders.channels.base import Channel, ChannelDraw, without_squint
from precoders.channels.csi import Measured, PerfectCSI, Snapshots, user_power
from precoders.estimation.paths import PathEstimator
from precoders.files import ChannelFile
from precoders.files.layout import Subcarriers
from precoders.radio.system import System

Split = Literal["all", "train", "validation", "test"]
_SPLITS = {"all": (0, 10), "train": (0, 7), "validation": (7, 8), "test": (8, 10)}  # in tenths
_MOST_UNEXPLAINED = 0.2


class FileChannel(Channel):
    """A `ChannelFile` as a source. `self.system` has its antennas and subcarriers, and its users if it has drops.

    Args:
        split: The part to use, in file order: the first 70% of the drops (or of a pool's users) for `train`,
            the next 10% for `validation` and the last 20% for `test`.

    The other arguments are those of `ChannelFile`.
    """

    def __init__(
        self,
        system: System,
        path: str,
        key: str | None = None,
        imag_key: str | None = None,
        axes: str | Sequence[str] | None = None,
        conjugate: bool = False,
        subcarrier: Subcarriers = 0,
        normalize: Literal["global", "user", "none"] = "global",
        allow_real: bool = False,
        split: Split = "all",
    ) -> None:
        require(split in get_args(Split), "split", split, "all, train, validation or test")
        file = ChannelFile(path, key, imag_key, axes, conjugate, subcarrier, normalize, allow_real)
        sizes = {"num_tx": file.num_tx, "num_rx": file.num_rx}
        if file.num_drops is not None:
            sizes["num_users"] = file.num_users
        if system.num_subcarriers not in (1, file.num_subcarriers):
            raise InputError(
                f"system.num_subcarriers is {system.num_subcarriers}, but channel.subcarrier={subcarrier} takes "
                f"{file.num_subcarriers} from {path}; leave it unset, and choose the band with channel.subcarrier"
            )
        for name, size in sizes.items():
            if getattr(system, name) not in (size, getattr(System, name)):
                raise InputError(
                    f"system.{name} is {getattr(system, name)}, but {path} fixes it at {size}; leave it unset"
                )
        try:
            system = without_squint(system.fitted(**sizes, num_subcarriers=file.num_subcarriers))
        except InputError as error:
            raise InputError(f"system.{error}; {path} has {file.num_rx} × {file.num_tx} antennas") from None
        super().__init__(system)
        self.file, self.path, self.fingerprint, self.num_steps = file, path, file.fingerprint, file.num_steps
        self.fixed_sizes = sizes
        self.use(split)

    def use(self, split: Split) -> None:
        """Draw from this part of the file from now on."""
        file = self.file
        total = file.num_drops or file.num_users
        self.split, (self.first, end) = split, (total * tenths // 10 for tenths in _SPLITS[split])
        self.size = end - self.first
        self.num_drops = self.size if file.num_drops else None
        if file.num_drops and not self.size:
            raise InputError(f"the {split} part of {self.path} has no drops; a split needs 10 drops or more")
        if not file.num_drops and self.size < self.system.num_users:
            raise InputError(
                f"system.num_users is {self.system.num_users}, but {self.path} has {self.size} usable user(s) "
                f"for channel.split={split}; lower it, or check channel.axes"
            )

    def forward(self, count: int, generator: torch.Generator, start: int | None = None) -> ChannelDraw:
        if self.num_drops is None:
            index = torch.ones(count, self.size).multinomial(self.system.num_users, generator=generator)
        elif start is None:
            index = torch.randint(self.size, (count,), generator=generator)
        else:
            index = torch.arange(start, start + count)
        return ChannelDraw(self.file.read(self.first + index), index=self.first + index)

    def describe(self) -> str:
        """The layout as understood, with a warning where paths on the panel do not explain the channels."""
        lines = [self.file.describe()]
        if self.split != "all":
            lines.append(f"  split     {self.split}: numbers {self.first} to {self.first + self.size - 1}")
        count = min(math.ceil(8 / self.system.num_subcarriers), self.num_drops or 8)
        sample = self(count, seeded("design"), 0).snapshots[:, 0]
        paths = PathEstimator(self.system).resolve(sample, sample.real.new_zeros(()))
        shares = (energy(sample - paths.matrix()) / positive(energy(sample)))[energy(sample) > 0]
        if len(shares) and shares.mean() > _MOST_UNEXPLAINED:
            array = "a uniform linear array" if self.system.panel.num_lines == 1 else "this panel"
            lines.append(
                f"  warning   paths on {array} leave {shares.mean():.0%} of the energy unexplained. Check "
                "channel.axes, system.spacing, system.num_rows and system.num_polarizations; csi=pilots and drift "
                "models will do badly on this file."
            )
        return "\n".join(lines)


class FileCSI(PerfectCSI):
    """The user's own estimate, laid out and scaled like the channel file.

    Args:
        nmse_db: The estimate's error as the methods are told it; `None` to have it taken for exact.
    """

    def __init__(
        self,
        channel: Channel,
        path: str,
        key: str | None = None,
        imag_key: str | None = None,
        nmse_db: float | None = None,
        history: int = 1,
        lag: int | None = None,
    ) -> None:
        super().__init__(history, lag)
        if not isinstance(channel, FileChannel):
            raise InputError("csi=file needs the channel that it estimates; add channel=file channel.path=...")
        self.file = channel.file.companion(path, key, imag_key)
        self.fingerprint, self.nmse = self.file.fingerprint, 0.0 if nmse_db is None else 10 ** (nmse_db / 10)

    def forward(
        self,
        snapshots: Snapshots,
        noise_var: float,
        generator: torch.Generator,
        index: Int[Tensor, "batch ..."] | None = None,
    ) -> Measured:
        assert index is not None
        estimate = self.file.read(index)[:, : self.history]
        if estimate.shape != snapshots.shape:
            raise InputError(f"csi.history is {self.history}, but the estimate has {estimate.shape[1]} time step(s)")
        return estimate, self.nmse * user_power(estimate)

    def describe(self) -> str:
        """The layout as understood."""
        return self.file.describe()
