"""Enhanced Type II: TS 38.214, section 5.2.2.2.5, with one precoder for each sub-band (R = 1)."""

import math
from dataclasses import dataclass

import torch
from einops import einsum, rearrange, reduce
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from precoders.base.errors import InputError, require
from precoders.base.linalg import phasor, positive, power, unit_columns
from precoders.feedback.choices import (
    TOLERANCE,
    descending_order,
    first_largest,
    is_largest,
    nearest_step,
    phase_of_largest,
    strongest_modes,
    without_residues,
)
from precoders.feedback.codebook import Directions
from precoders.feedback.nr import NRCodebook, bits_for
from precoders.radio.system import System

# L, p and β of Table 5.2.2.2.5-1, for ranks 1 and 2.
_COMBINATIONS = {
    1: (2, 1 / 4, 1 / 4),
    2: (2, 1 / 4, 1 / 2),
    3: (4, 1 / 4, 1 / 4),
    4: (4, 1 / 4, 1 / 2),
    5: (4, 1 / 4, 3 / 4),
    6: (4, 1 / 2, 1 / 2),
    7: (6, 1 / 4, 1 / 2),
    8: (6, 1 / 4, 3 / 4),
}
_PHASES = 16
_TOP_REFERENCE, _TOP_AMPLITUDE = 15, 7  # the indices of the amplitude 1, from which they fall by 1.5 dB and by 3 dB
_LEAST_KEPT = 2 ** (-_TOP_AMPLITUDE / 2) / 2  # halfway between the lowest amplitude and 0
Coefficients = Complex[Tensor, "users layers taps pols beams"]


@dataclass(frozen=True)
class EType2Indices:
    """The standard's indices, with its sets written out and not as their combinatorial numbers.

    A coefficient's last axis has the L beams of the first polarisation, and then those of the second.

    Attributes:
        rotation: `q_1` and `q_2`.
        first: `n_1` of each beam, and `second` its `n_2`.
        taps: `n_3` of each layer. The strongest coefficient is on the first, which is 0.
        references: `k^(1)`, the amplitude of each polarisation.
        amplitudes: `k^(2)`.
        phases: `c`.
    """

    rotation: Int[Tensor, "users 2"]
    first: Int[Tensor, "users beams"]
    second: Int[Tensor, "users beams"]
    taps: Int[Tensor, "users layers taps"]
    bitmap: Bool[Tensor, "users layers taps 2*beams"]
    references: Int[Tensor, "users layers 2"]
    amplitudes: Int[Tensor, "users layers taps 2*beams"]
    phases: Int[Tensor, "users layers taps 2*beams"]


class EType2Codebook(NRCodebook):
    """L orthogonal beams, a few delays for each layer, and the strongest of their coefficients.

    Args:
        combination: 1 to 8, which sets the numbers of those.
    """

    def __init__(self, system: System, combination: int = 6) -> None:
        super().__init__(system, "etype2")
        require(combination in _COMBINATIONS, "combination", combination, "from 1 to 8")
        largest = 2 if system.num_tx == 4 else 6 if system.num_tx < 32 else 8
        if combination > largest:
            raise InputError(
                f"the standard has no combination {combination} on {system.num_tx} ports; use csi.combination={largest}"
            )
        self.num_beams, tap_share, kept_share = _COMBINATIONS[combination]
        self.num_taps = math.ceil(tap_share * system.num_subcarriers)
        self.most_kept = math.ceil(kept_share * 2 * self.num_beams * self.num_taps)

    def encode(self, wanted: Directions, noise_var: float, generator: torch.Generator) -> EType2Indices:
        rows = rearrange(unit_columns(wanted), "user sub (pol element) layer -> user layer sub pol element", pol=2)
        rotation, first, second = self._strongest_beams(rows)
        on_beams = einsum(
            rows,
            self._chosen(rotation, first, second, rows).conj(),
            "user layer sub pol n, user beam n -> user layer sub pol beam",
        )
        taps, coefficients = self._strongest_taps(_aligned(on_beams))
        return EType2Indices(rotation, first, second, taps, *self._quantized(coefficients))

    def decode(self, indices: EType2Indices) -> Directions:
        """Table 5.2.2.2.5-5."""
        references = _reference(indices.references)[:, :, None, :, None]
        relative = (
            _amplitude(indices.amplitudes) * indices.bitmap * phasor(indices.phases.double() * (2 * math.pi / _PHASES))
        )
        coefficients = references * relative.unflatten(-1, (2, -1))
        subbands = self.system.num_subcarriers
        places = torch.arange(subbands, dtype=torch.float64, device=coefficients.device)
        turns = phasor(2 * math.pi / subbands * places * indices.taps[..., None])
        on_beams = einsum(coefficients, turns, "user layer tap pol beam, user layer tap sub -> user layer sub pol beam")
        beams = self._chosen(indices.rotation, indices.first, indices.second, on_beams)
        columns = einsum(on_beams, beams, "user layer sub pol beam, user beam n -> user sub pol n layer")
        return unit_columns(without_residues(columns.flatten(2, 3))) * columns.shape[-1] ** -0.5

    def bits(self, indices: EType2Indices) -> Float[Tensor, " users"]:
        """The precoder's fields in Table 6.3.2.1.2-1A of TS 38.212, without the count of coefficients in part 1."""
        layers, beams, taps = indices.taps.shape[1], self.num_beams, self.num_taps
        kept = indices.bitmap.flatten(1).sum(-1).double()
        of_beams = bits_for(math.prod(self.oversampling)) + bits_for(math.comb(math.prod(self.sizes), beams))
        of_a_layer = bits_for(math.comb(self.system.num_subcarriers - 1, taps - 1)) + 2 * beams * taps + 4
        strongest = kept.clamp_min(1).log2().ceil() if layers == 1 else layers * bits_for(2 * beams)
        return of_beams + layers * of_a_layer + strongest + (3 + 4) * (kept - layers)

    def departure(self) -> str | None:
        return "fewer than the standard's 3 sub-bands" if self.system.num_subcarriers < 3 else None

    def _strongest_beams(self, rows: Complex[Tensor, "users layers subbands pols elements"]) -> tuple[Tensor, ...]:
        """Of the rotation in which L orthogonal beams have the most power.

        Rotations tie where the beams span a whole axis of the panel. The one that concentrates the power on the fewest
        beams then wins, as it loses the least with the coefficients that are left out.
        """
        beams, stacked = self.beams(rows), rows.flatten(1, 3)
        flat = beams.flatten(0, 1)
        powers = power(stacked @ flat.mH).sum(1).unflatten(-1, beams.shape[:2])
        across, down = self.oversampling
        powers = rearrange(powers, "user (n1 q1) (n2 q2) -> user (q1 q2) (n1 n2)", q1=across, q2=down)
        strongest = powers.topk(self.num_beams).values
        concentration = torch.linalg.vector_norm(strongest, dim=-1)
        best = first_largest(concentration * is_largest(strongest.sum(-1)))
        of_best = powers.take_along_dim(best[:, None, None], 1)[:, 0]
        chosen = descending_order(of_best.sqrt())[:, : self.num_beams]
        return torch.stack([best // down, best % down], -1), chosen // self.sizes[1], chosen % self.sizes[1]

    def _chosen(
        self, rotation: Tensor, first: Tensor, second: Tensor, like: Tensor
    ) -> Complex[Tensor, "users beams n"]:
        across, down = self.oversampling
        return self.beams(like)[across * first + rotation[:, :1], down * second + rotation[:, 1:]]

    def _strongest_taps(self, on_beams: Coefficients) -> tuple[Int[Tensor, "users layers taps"], Coefficients]:
        """The delays count from the strongest coefficient's, which only turns each sub-band's phase."""
        by_delay = torch.fft.fft(on_beams, dim=2)
        powers = power(by_delay).flatten(3)
        subbands = powers.shape[2]
        start = first_largest(powers.amax(-1))[..., None]
        order = (start + torch.arange(subbands, device=start.device)) % subbands
        sizes = powers.sum(-1).sqrt().take_along_dim(order, 2)
        later = descending_order(sizes[..., 1:], sizes.amax(-1))[..., : self.num_taps - 1].sort().values + 1
        taps = torch.cat([torch.zeros_like(start), later], -1)
        return taps, by_delay.take_along_dim(((taps + start) % subbands)[..., None, None], 2)

    def _quantized(self, coefficients: Coefficients) -> tuple[Tensor, ...]:
        """The bitmap, the references, the amplitudes and the phases. A coefficient that is nearer to 0 is left out."""
        sizes = coefficients.abs().flatten(2)
        strongest = first_largest(sizes[..., : 2 * self.num_beams])[..., None]
        peak = coefficients.flatten(2).take_along_dim(strongest, -1)[..., None, None]
        relative = coefficients * peak.conj() / positive(power(peak))
        sizes = relative.abs()
        largest = reduce(sizes, "user layer tap pol beam -> user layer pol", "max")
        is_strongest = torch.arange(sizes[0, 0].numel(), device=sizes.device) == strongest
        references = nearest_step(_TOP_REFERENCE + 4 * positive(largest).log2()).clamp(1, _TOP_REFERENCE).long()
        within = sizes / _reference(references)[:, :, None, :, None]
        amplitudes = nearest_step(_TOP_AMPLITUDE + 2 * positive(within).log2()).clamp(0, _TOP_AMPLITUDE).long()
        ranks = descending_order(sizes.flatten(2) + is_strongest).argsort(-1)
        bitmap = (ranks < self.most_kept) & (is_strongest | (within.flatten(2) > _LEAST_KEPT + TOLERANCE))
        phases = nearest_step(relative.angle() * (_PHASES / (2 * math.pi))).long() % _PHASES
        phases = phases * bitmap.view_as(phases)
        return bitmap.unflatten(-1, (self.num_taps, -1)), references, amplitudes.flatten(3), phases.flatten(3)


def _aligned(on_beams: Coefficients) -> Coefficients:
    """A sub-band's phase is free. It is set by the band's dominant mixture of the beams, which leaves few delays.

    A sub-band that has nothing of that mixture is turned by its own largest coefficient.
    """
    by_subband = on_beams.flatten(3)
    dominant = strongest_modes(by_subband.mH, 1)
    along = by_subband @ (dominant * phase_of_largest(dominant.mT).conj())
    turns = torch.where(along.abs() > TOLERANCE, along.sgn(), phase_of_largest(by_subband))
    return on_beams * turns.conj()[..., None]


def _reference(index: Int[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """Table 5.2.2.2.5-2."""
    return 2 ** ((index.double() - _TOP_REFERENCE) / 4)


def _amplitude(index: Int[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """Table 5.2.2.2.5-3."""
    return 2 ** ((index.double() - _TOP_AMPLITUDE) / 2)
