"""The sum of plane waves at every pair of antennas, subcarrier and time, by matrix products."""

import math
from dataclasses import dataclass

import torch
from einops import einsum, rearrange
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.batching import take
from precoders.base.linalg import phasor
from precoders.radio.system import System

PIECE_BYTES = 2**22  # the factors of the links that are summed together stay in a CPU's cache


@dataclass(frozen=True)
class Rays:
    """All that a link keeps while its user moves. The rays of a *tap* share a delay.

    Attributes:
        delays: In seconds.
        gains: At time 0, between the centres of the two arrays, for each polarisation of the user and of the panel.
        departures: The steps of `Panel` at the station.
        arrivals: The same at the user.
        dopplers: In radians a second.
    """

    delays: Float[Tensor, "links taps"]
    gains: Complex[Tensor, "links taps rx_pols*pols rays"]
    departures: Float[Tensor, "links taps rays axes"]
    arrivals: Float[Tensor, "links taps rays 1"]
    dopplers: Float[Tensor, "links taps rays"]

    def channels(
        self, system: System, times: Float[Tensor, " steps"], dtype: torch.dtype = torch.complex128
    ) -> Complex[Tensor, "links steps subcarriers rx tx"]:
        """`H[s] = Σ_n a_n(t) exp(−j 2π (f_s − f_c) τ_n)` at these seconds, summed in single precision."""
        links, taps, _, rays = self.gains.shape
        shape = (links, len(times), system.num_subcarriers, system.num_rx, system.num_tx)
        channels = torch.empty(shape, dtype=dtype)
        fixed, per_step = summing_bytes(system, taps, rays)
        at_once = max(1, PIECE_BYTES // (fixed + len(times) * per_step))
        for piece in torch.arange(links).split(at_once):
            channels[piece[0] : piece[-1] + 1] = take(self, piece)._summed(system, times)
        return channels

    def _summed(
        self, system: System, times: Float[Tensor, " steps"]
    ) -> Complex[Tensor, "links steps subcarriers rx tx"]:
        """A ray's factors stay apart until a product sums over the rays, so no ray is held at every antenna pair."""
        at_station = system.panel.response(self.departures)
        at_user = rearrange(system.rx_panel.response(self.arrivals), "link tap ray place -> link tap 1 place 1 ray")
        in_time = _turns(rearrange(self.dopplers, "link tap ray -> link tap 1 ray"), times[:, None])
        in_band = _turns(self.delays[..., None], -2 * math.pi * system.band.offsets_hz())
        by_polarization = "link tap (rx_pol pol) ray -> link tap rx_pol 1 pol ray"
        received = at_user.contiguous() * rearrange(self.gains, by_polarization, rx_pol=system.rx_polarizations)
        received = rearrange(received, "link tap rx_pol place pol ray -> link tap (rx_pol place) pol ray")
        moved = rearrange(in_time, "link tap step ray -> link tap step 1 1 ray") * received[:, :, None]
        over_rays = "link tap step rx pol ray, link tap ray element -> link tap step rx pol element"
        taps = rearrange(einsum(moved, at_station, over_rays), "... pol element -> ... (pol element)")
        summed = einsum(in_band, taps, "link tap sub, link tap step rx tx -> link sub step rx tx")
        return rearrange(summed, "link sub step rx tx -> link step sub rx tx")


def summing_bytes(system: System, taps: int, rays: int) -> tuple[int, int]:
    """The memory in which one link is summed, and what each step adds to it."""
    responses = 3 * taps * rays * (system.num_tx // system.panel.polarizations + system.num_rx)
    moved = taps * rays * (4 + system.num_rx * system.panel.polarizations)
    summed = (taps + system.num_subcarriers) * system.num_rx * system.num_tx
    return 8 * responses, 8 * (moved + summed)


def _turns(rates: Float[Tensor, "..."], spans: Float[Tensor, "..."]) -> Complex[Tensor, "..."]:
    """`exp(j · rate · span)`. Whole turns go in double precision, so that a late step is as exact as the first."""
    cycles = rates.double() * (spans / (2 * math.pi))
    return phasor(2 * math.pi * cycles.frac().float())
