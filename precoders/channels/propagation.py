"""The random rays of UMa, UMi and CDL, with the draws that Sionna's own models make, in their order."""

import functools
import math
from dataclasses import dataclass, field
from typing import Any

import torch
from einops import rearrange, repeat
from jaxtyping import Float
from torch import Tensor

from precoders.base.optional import ON_CPU, sionna_phy
from precoders.channels.clusters import Antennas, Clusters
from precoders.channels.rays import Rays
from precoders.channels.topology import Topology
from precoders.channels.walls import Walls
from precoders.radio.system import System

_ANGLES = ("zod", "aod", "zoa", "aoa")  # in the order of `Clusters`
_SPREADS = ("cZSD", "cASD", "cZSA", "cASA")
_SHUFFLED = ("aoa", "aod", "zoa", "zod")  # in the order of Sionna's draws
_RAY_OFFSETS = (0.0447, 0.1413, 0.2492, 0.3715, 0.5129, 0.6797, 0.8844, 1.1481, 1.5195, 2.1551)  # ±, by Table 7.5-3


@dataclass(frozen=True)
class Propagation:
    """Draws from Sionna's own generator.

    Attributes:
        model: `uma`, `umi`, or `cdl_a` to `cdl_e`.
        release: Of TR 38.901.
    """

    system: System
    model: str
    release: str
    walls: Walls = field(default_factory=Walls)

    def urban(self, topology: Topology, path_loss: bool) -> Rays:
        """The links of UMa or UMi: by drop, then by station, then by user."""
        scenario, large_scale, small_scale = _samplers(self.model, self.system.carrier_hz, self.release, path_loss)
        for part in (scenario, large_scale, small_scale):
            part.reset_topology()
        scenario.set_topology(**topology)
        large_scale.topology_updated_callback()
        small_scale.topology_updated_callback()
        parameters = large_scale()
        clusters = _urban_clusters(scenario, parameters, small_scale(parameters))
        if path_loss:
            loss_db = self.walls.path_loss_db(scenario, parameters.pathloss, sionna_phy().config.torch_rng("cpu"))
            clusters = clusters.scaled(_links(10 ** (-loss_db / 20) * parameters.sf.sqrt()))
        of_stations = "drop station xyz -> (drop station user) xyz"
        of_users = "drop user xyz -> (drop station user) xyz"
        return self._rays(
            clusters,
            repeat(scenario.bs_orientations, of_stations, user=scenario.num_ut),
            repeat(scenario.ut_orientations, of_users, station=scenario.num_bs),
            repeat(scenario.ut_velocities, of_users, station=scenario.num_bs),
        )

    def delay_line(
        self, delay_spread_s: float, bearings: Float[Tensor, " links"], velocities: Float[Tensor, "links 2"]
    ) -> Rays:
        """The links of a CDL profile, from stations at these `bearings` to upright users that face the other way."""
        clusters = _profile_clusters(_profile(self.model, self.release), delay_spread_s, len(bearings))
        stations = torch.nn.functional.pad(bearings[:, None].float(), (0, 2))
        users = stations.new_tensor([math.pi, 0, 0]).expand_as(stations)
        return self._rays(clusters, stations, users, torch.nn.functional.pad(velocities.float(), (0, 1)))

    def _rays(
        self,
        clusters: Clusters,
        station_orientations: Float[Tensor, "links 3"],
        user_orientations: Float[Tensor, "links 3"],
        velocities: Float[Tensor, "links 3"],
    ) -> Rays:
        panel, rx_panel = self.system.panel, self.system.rx_panel
        station = Antennas(panel, _elements("38.901", panel.polarizations), station_orientations)
        user = Antennas(rx_panel, _elements("omni", rx_panel.polarizations), user_orientations)
        return clusters.between(station, user, velocities * (self.system.carrier_hz / sionna_phy().SPEED_OF_LIGHT))


def _urban_clusters(scenario: Any, parameters: Any, drawn: Any) -> Clusters:
    """Of Sionna's `SystemLevelScenario`, its `LSP` and its `Rays`."""
    phy = sionna_phy()
    angles = torch.stack([_links(getattr(drawn, name)) for name in _ANGLES], 2)
    generator = phy.config.torch_rng("cpu")
    clusters = Clusters.scattered(_links(drawn.delays), _links(drawn.powers), angles, _links(drawn.xpr), generator)
    clusters = clusters.split(_links(drawn.strongest_cluster_indices), _links(1e-9 * scenario.get_param("cDS")))
    k_factor = _links(torch.where(scenario.los, parameters.k_factor, 0))
    direct = torch.stack([_links(getattr(scenario, f"los_{name}")) for name in _ANGLES], 1).deg2rad()
    # Over thousands of wavelengths, the rounding of single precision is a part of the draw. Keep these steps.
    wavelength = phy.SPEED_OF_LIGHT / scenario.carrier_frequency
    phase = -2 * math.pi * scenario.distance_3d / wavelength
    return clusters.with_line_of_sight(k_factor, direct, _links(phase))


def _profile_clusters(profile: dict[str, Any], delay_spread_s: float, links: int) -> Clusters:
    """Section 7.7.1. Where a profile has a line of sight, that is its first row."""

    def column(name: str) -> Float[Tensor, " rows"]:
        return torch.tensor(profile[name], dtype=torch.float32)

    generator = sionna_phy().config.torch_rng("cpu")
    first = int(profile["los"])
    powers = 10 ** (column("powers") / 10)
    powers = powers / powers[first:].sum()
    delays = delay_spread_s * column("delays")
    offsets = torch.tensor([sign * offset for offset in _RAY_OFFSETS for sign in (1, -1)], dtype=torch.float32)
    shape = (links, len(delays) - first, len(offsets))
    orders = {name: torch.randn(shape, generator=generator, dtype=torch.float32).argsort(-1) for name in _SHUFFLED}
    centres = torch.stack([column(name) for name in _ANGLES], 1)
    spreads = torch.stack([column(name) for name in _SPREADS])
    angles = centres[first:, :, None] + spreads[:, None] * offsets[torch.stack([orders[name] for name in _ANGLES], 2)]
    xpr = (10 ** (column("xpr") / 10)).expand(shape)
    each = (links, -1)
    clusters = Clusters.scattered(
        delays[first:].expand(each), powers[first:].expand(each), angles.deg2rad(), xpr, generator
    )
    if not first:
        return clusters
    return clusters.with_line_of_sight(
        powers[0].expand(links), centres[0].deg2rad().expand(each), powers.new_zeros(links)
    )


def _links(values: Tensor) -> Tensor:
    return rearrange(values, "drop station user ... -> (drop station user) ...")


@functools.lru_cache(maxsize=8)
def _samplers(model: str, carrier_hz: float, release: str, path_loss: bool) -> tuple[Any, Any, Any]:
    """Sionna's scenario, and its generators of large-scale parameters and of rays, which are slow to set up."""
    standard = sionna_phy().channel.tr38901
    unused = standard.Antenna("single", "V", "omni", carrier_hz, **ON_CPU)  # no draw depends on the arrays
    scenario = (standard.UMaScenario if model == "uma" else standard.UMiScenario)(
        carrier_hz, "low", unused, unused, "downlink", path_loss, path_loss, spec_version=release, **ON_CPU
    )
    return scenario, standard.LSPGenerator(scenario), standard.RaysGenerator(scenario)


@functools.cache
def _profile(model: str, release: str) -> dict[str, Any]:
    tables = sionna_phy().channel.tr38901.models
    return dict(tables.load_json(tables.parameter_file(f"CDL-{model[-1].upper()}.json", release)))


@functools.cache
def _elements(pattern: str, polarizations: int) -> tuple[Any, ...]:
    slants = (0.0,) if polarizations == 1 else (-math.pi / 4, math.pi / 4)
    return tuple(sionna_phy().channel.tr38901.AntennaElement(pattern, slant, **ON_CPU) for slant in slants)
