"""Statistical channel models. Each has mean entry power 1 before path loss."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor, nn

from precoders.base.errors import require
from precoders.base.linalg import phasor
from precoders.base.randomness import complex_normal, uniform
from precoders.radio.arrays import array_response
from precoders.radio.system import System
from precoders.signals.gaussian import BivariateGaussian
from precoders.signals.paths import Paths


@dataclass(frozen=True)
class ChannelDraw:
    """Channels as their source gives them.

    Attributes:
        snapshots: The channel at each stored time; a statistical model has one.
        paths: The paths of the first snapshot, where the source has any.
        index: The drops or users of a file that were read.
    """

    snapshots: Complex[Tensor, "batch steps users rx tx"]
    paths: Paths | None = None
    index: Int[Tensor, "batch ..."] | None = None


class Channel(nn.Module):
    """A source of channels. `forward(count, generator, start)` draws `count` realisations.

    A source with stored drops reads them in order from `start`, or at random where `start` is `None`.
    """

    num_steps: int | None = None  # stored time steps, and stored drops: a statistical model has no limit
    num_drops: int | None = None

    def __init__(self, system: System) -> None:
        super().__init__()
        self.system = system

    def _from_paths(
        self,
        departure: Float[Tensor, "batch users paths"],
        arrival: Float[Tensor, "batch users paths"],
        gain: Complex[Tensor, "batch users paths"],
    ) -> ChannelDraw:
        gains = (gain[..., None] * array_response(arrival, self.system.num_rx)).mT
        paths = Paths(departure, gains, self.system.num_tx, self.system.spacing)
        return ChannelDraw(paths.matrix()[:, None], paths)


def _interval(name: str, values: Sequence[float], low: float, high: float) -> tuple[float, float]:
    valid = len(values) == 2 and low <= values[0] <= values[1] <= high
    require(valid, name, list(values), f"[lowest, highest] between {low:g} and {high:g}")
    return values[0], values[1]


class RayleighChannel(Channel):
    """Independent CN(0, 1) entries."""

    def forward(self, count: int, generator: torch.Generator, start: int | None = None) -> ChannelDraw:
        system = self.system
        return ChannelDraw(complex_normal((count, 1, system.num_users, system.num_rx, system.num_tx), generator))


class CorrelatedChannel(Channel):
    """`H_k = Σ_n g_n e^{jφ_n} a_R(ψ_n) a_T(θ_n)ᴴ`, with `(θ_n, φ_n)` bivariate Gaussian (6) about the user's means.

    `g_n` is real Rayleigh, since a complex gain would erase φ, and ψ_n is uniform.

    Args:
        sector_deg: The range of a user's mean angle.
        first_user_deg: Fixes the mean angle of user 0.
        los_share: The share of the power in a line-of-sight ray at the mean angle.
        los_arrival_deg: Fixes that ray's angle at the user's array.
        distance_m: Ground distance of the users. Power falls as the slant range in metres to the power
            `−path_loss_exponent`. `None` for no path loss.
    """

    def __init__(
        self,
        system: System,
        num_paths: int = 6,
        std_angle_deg: float = 10.0,
        std_phase_deg: float = 60.0,
        rho: float = 0.7,
        sector_deg: Sequence[float] = (-60.0, 60.0),
        first_user_deg: float | None = None,
        los_share: float = 0.0,
        los_arrival_deg: float | None = None,
        distance_m: float | None = None,
        path_loss_exponent: float = 0.4,
        tx_height_m: float = 10.0,
        rx_height_m: Sequence[float] = (1.0, 2.0),
    ) -> None:
        super().__init__(system)
        require(num_paths >= 1, "num_paths", num_paths, "at least 1")
        require(0 <= los_share <= 1, "los_share", los_share, "between 0 and 1")
        require(distance_m is None or distance_m >= 1, "distance_m", distance_m, "at least 1, or null")
        require(path_loss_exponent >= 0, "path_loss_exponent", path_loss_exponent, "zero or positive")
        self.spread = BivariateGaussian.from_degrees(std_angle_deg, std_phase_deg, rho)
        self.sector_deg = _interval("sector_deg", sector_deg, -90, 90)
        self.rx_height_m = _interval("rx_height_m", rx_height_m, 0, math.inf)
        self.num_paths, self.first_user_deg = num_paths, first_user_deg
        self.los_share, self.los_arrival_deg = los_share, los_arrival_deg
        self.distance_m, self.path_loss_exponent, self.tx_height_m = (distance_m, path_loss_exponent, tx_height_m)

    def forward(self, count: int, generator: torch.Generator, start: int | None = None) -> ChannelDraw:
        users, paths = (count, self.system.num_users, 1), (count, self.system.num_users, self.num_paths)
        mean_angle = uniform(users, *self.sector_deg, generator).deg2rad()
        if self.first_user_deg is not None:
            mean_angle[:, 0] = math.radians(self.first_user_deg)
        mean_phase = uniform(users, 0, 2 * math.pi, generator)
        angle, phase = self.spread.sample(paths, generator).unbind(-1)
        amplitude = complex_normal(paths, generator).abs() * math.sqrt((1 - self.los_share) / self.num_paths)
        departure, gain = mean_angle + angle, amplitude * phasor(mean_phase + phase)
        arrival = uniform(paths, -math.pi, math.pi, generator)
        height = self.tx_height_m - uniform(users, *self.rx_height_m, generator)
        if self.los_share:
            direct = uniform(users, -math.pi, math.pi, generator)
            if self.los_arrival_deg is not None:
                direct.fill_(math.radians(self.los_arrival_deg))
            # The ray's phase is its own: tied to the scattered paths, it would add to their mean power.
            ray = math.sqrt(self.los_share) * phasor(uniform(users, 0, 2 * math.pi, generator))
            departure, arrival = torch.cat([mean_angle, departure], -1), torch.cat([direct, arrival], -1)
            gain = torch.cat([ray, gain], -1)
        if self.distance_m is not None:
            gain = gain * (self.distance_m**2 + height.square()) ** (-self.path_loss_exponent / 4)
        return self._from_paths(departure, arrival, gain)


class ClusteredChannel(Channel):
    """Saleh-Valenzuela: clusters of rays with complex Gaussian gains and Laplacian angles about each centre."""

    def __init__(
        self,
        system: System,
        num_clusters: int = 3,
        num_rays: int = 10,
        std_angle_deg: float = 7.5,
        sector_deg: Sequence[float] = (-60.0, 60.0),
    ) -> None:
        super().__init__(system)
        require(num_clusters >= 1, "num_clusters", num_clusters, "at least 1")
        require(num_rays >= 1, "num_rays", num_rays, "at least 1")
        require(std_angle_deg >= 0, "std_angle_deg", std_angle_deg, "zero or positive")
        self.num_clusters, self.num_rays, self.std_angle_deg = num_clusters, num_rays, std_angle_deg
        self.sector_deg = _interval("sector_deg", sector_deg, -90, 90)

    def forward(self, count: int, generator: torch.Generator, start: int | None = None) -> ChannelDraw:
        clusters = (count, self.system.num_users, self.num_clusters)

        def angles(low: float, high: float) -> Float[Tensor, "batch users paths"]:
            exponentials = -(-uniform((2, *clusters, self.num_rays), 0, 1, generator)).log1p()
            offsets = (exponentials[0] - exponentials[1]) * self.std_angle_deg / math.sqrt(2)
            return (uniform((*clusters, 1), low, high, generator) + offsets).flatten(-2).deg2rad()

        departure, arrival = angles(*self.sector_deg), angles(-180, 180)
        gain = complex_normal(departure.shape, generator) / math.sqrt(departure.shape[-1])
        return self._from_paths(departure, arrival, gain)
