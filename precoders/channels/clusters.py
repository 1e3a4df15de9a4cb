"""From the clusters of TR 38.901 to the rays between two arrays: steps 10 and 11 of its section 7.5."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from einops import einsum, rearrange, repeat
from jaxtyping import Complex, Float, Int
from torch import Tensor

from precoders.base.batching import map_tensors
from precoders.base.linalg import phasor
from precoders.channels.rays import Rays
from precoders.radio.panel import Panel

_SUBCLUSTERS = (0,) * 8 + (1,) * 4 + (2,) * 4 + (1,) * 2 + (0,) * 2  # of each ray, by Table 7.5-5
_SUBCLUSTER_DELAY = 1.28  # from one to the next, in the cluster's delay spreads


@dataclass(frozen=True)
class Antennas:
    """The array at one end of each link.

    Attributes:
        elements: Sionna's `AntennaElement` of each polarisation.
        orientations: Bearing, downtilt and slant, in radians.
    """

    panel: Panel
    elements: Sequence[Any]
    orientations: Float[Tensor, "links 3"]

    def meet(
        self, zenith: Float[Tensor, "links taps rays"], azimuth: Float[Tensor, "links taps rays"]
    ) -> tuple[Float[Tensor, "links taps rays axes"], Complex[Tensor, "links taps pols rays"]]:
        """The panel's steps towards these directions, and each element's field there, as `F_θ + j F_φ`."""
        axes = _rotation(self.orientations)
        ahead, left, up = _along(axes, _direction(zenith, azimuth))
        own_zenith = up.clamp(-1, 1).acos()
        own_azimuth = left.atan2(ahead)
        steps = self.panel.steps(own_azimuth, math.pi / 2 - own_zenith)
        fields = torch.stack([torch.complex(*element.field(own_zenith, own_azimuth)) for element in self.elements], 2)
        # The element's own θ points away from its upward axis, which gives the angle ψ of section 7.1.3.
        (on_theta,) = _along(axes[..., 2:], _direction(zenith + math.pi / 2, azimuth))
        (on_phi,) = _along(axes[..., 2:], _direction(torch.full_like(zenith, math.pi / 2), azimuth + math.pi / 2))
        return steps, fields * phasor(torch.atan2(-on_phi, -on_theta))[:, :, None]


@dataclass(frozen=True)
class Clusters:
    """The waves of each link, whatever its antennas are.

    Attributes:
        delays: In seconds.
        angles: The zenith and the azimuth of departure, and then those of arrival, in radians.
        couplings: The amplitude with which each component that is sent arrives in each: θθ, θφ, φθ and φφ.
    """

    delays: Float[Tensor, "links taps"]
    angles: Float[Tensor, "links taps 4 rays"]
    couplings: Complex[Tensor, "links taps 4 rays"]

    @classmethod
    def scattered(
        cls,
        delays: Float[Tensor, "links taps"],
        powers: Float[Tensor, "links taps"],
        angles: Float[Tensor, "links taps 4 rays"],
        xpr: Float[Tensor, "links taps rays"],
        generator: torch.Generator,
    ) -> "Clusters":
        """Rays that share their cluster's power, with random phases and these cross-polarisation ratios."""
        cycles = torch.rand((*xpr.shape, 4), generator=generator, dtype=xpr.dtype) - 0.5
        phases = 2 * math.pi * rearrange(cycles, "link tap ray pair -> link tap pair ray").contiguous()
        straight = (powers / xpr.shape[-1]).sqrt()[..., None].expand_as(xpr)
        crossed = straight * xpr.rsqrt()
        return cls(delays, angles, torch.stack([straight, crossed, crossed, straight], 2) * phasor(phases))

    def split(self, strongest: Int[Tensor, "links 2"], spread: Float[Tensor, " links"]) -> "Clusters":
        """The `strongest` clusters as three taps each, for a delay `spread` within a cluster in seconds."""
        subclusters = torch.tensor(_SUBCLUSTERS)
        places = (torch.arange(len(strongest))[:, None], strongest)
        strong = map_tensors(lambda values: values[places], self)
        first = replace(self, couplings=self.couplings.index_put(places, strong.couplings * (subclusters == 0)))
        later = (
            Clusters(
                strong.delays + number * _SUBCLUSTER_DELAY * spread[:, None],
                strong.angles,
                strong.couplings * (subclusters == number),
            )
            for number in (1, 2)
        )
        return first._joined(*later)

    def with_line_of_sight(
        self, k_factor: Float[Tensor, " links"], angles: Float[Tensor, "links 4"], phase: Float[Tensor, " links"]
    ) -> "Clusters":
        """One more ray at the first delay, with `k_factor` times the power of the others; 0 where there is none."""
        rays = self.angles.shape[-1]
        gain = k_factor.sqrt() * phasor(phase)
        couplings = torch.zeros_like(self.couplings[:, :1])
        couplings[:, 0, :, 0] = gain[:, None] * torch.tensor([1, 0, 0, -1])
        angles = repeat(angles, "link angle -> link 1 angle ray", ray=rays)
        direct = Clusters(self.delays.amin(1, keepdim=True), angles, couplings)
        return self._joined(direct).scaled((1 + k_factor).rsqrt())

    def scaled(self, amplitude: Float[Tensor, " links"]) -> "Clusters":
        return replace(self, couplings=self.couplings * rearrange(amplitude, "link -> link 1 1 1"))

    def between(self, station: Antennas, user: Antennas, velocities: Float[Tensor, "links 3"]) -> Rays:
        """The downlink to users whose `velocities` are in wavelengths a second."""
        departure, arrival = (pair.unbind(2) for pair in self.angles.split(2, 2))
        departures, sent = station.meet(*departure)
        arrivals, heard = user.meet(*arrival)
        heard = rearrange(heard, "link tap rx_pol ray -> rx_pol link tap 1 ray")
        into_theta, into_phi = self.couplings.split(2, 2)
        from_theta, from_phi = (heard.real * into_theta + heard.imag * into_phi).split(1, -2)
        gains = from_theta * sent.real + from_phi * sent.imag
        gains = rearrange(gains, "rx_pol link tap pol ray -> link tap (rx_pol pol) ray")
        (approach,) = _along(velocities[..., None], _direction(*arrival))
        return Rays(self.delays, gains, departures, arrivals, 2 * math.pi * approach)

    def _joined(self, *others: "Clusters") -> "Clusters":
        return map_tensors(lambda *values: torch.cat(values, 1), self, *others)


def _direction(
    zenith: Float[Tensor, "links taps rays"], azimuth: Float[Tensor, "links taps rays"]
) -> Float[Tensor, "links 3 taps rays"]:
    level = zenith.sin()
    return torch.stack([level * azimuth.cos(), level * azimuth.sin(), zenith.cos()], 1)


def _along(
    axes: Float[Tensor, "links 3 axes"], vectors: Float[Tensor, "links 3 taps rays"]
) -> tuple[Float[Tensor, "links taps rays"], ...]:
    return einsum(axes, vectors, "link xyz own, link xyz tap ray -> link own tap ray").unbind(1)


def _rotation(orientations: Float[Tensor, "links 3"]) -> Float[Tensor, "links 3 3"]:
    """An array's own axes as columns: turns about z, y and x as in section 7.1.3, by Rodrigues' formula."""
    unit = torch.eye(3, dtype=orientations.dtype)
    pivots = rearrange(unit.flip(0), "turn xyz -> turn 1 1 xyz")
    crossing = torch.linalg.cross(unit[None, None], pivots)  # the matrix of a cross product with each pivot
    angles = rearrange(orientations, "link turn -> turn link 1 1")
    bearing, downtilt, slant = unit + angles.sin() * crossing + (1 - angles.cos()) * (crossing @ crossing)
    return bearing @ downtilt @ slant
