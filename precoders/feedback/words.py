"""A trained quantiser of directions."""

import math

import torch
from jaxtyping import Complex, Int
from torch import Tensor, nn

from precoders.base.gradients import RealWeights
from precoders.base.linalg import phasor, positive, power, unit_columns
from precoders.base.randomness import complex_normal
from precoders.radio.panel import Panel

Rows = Complex[Tensor, "rows tx"]
Fields = Int[Tensor, "rows fields"]
_MOST_ALONE, _FIRST_OF_SEVERAL, _MOST_LATER = 10, 8, 12  # the bits of a stage
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
_OVERSAMPLING = 8


def unit_rows(rows: Rows) -> Rows:
    """Each scaled to the norm 1."""
    return unit_columns(rows.mT).mT


def stage_bits(bits: int) -> tuple[int, list[tuple[int, int]]]:
    """Those of the first word, and of each later word and its factor."""
    if bits <= _MOST_ALONE:
        return bits, []
    rest = bits - _FIRST_OF_SEVERAL
    stages = math.ceil(rest / _MOST_LATER)
    shares = [(rest + place) // stages for place in reversed(range(stages))]
    return _FIRST_OF_SEVERAL, [(share - 2 * share // 5, 2 * share // 5) for share in shares]


class Words(RealWeights):
    """A direction is a first word, to which each later stage adds one of its words times one of its factors."""

    def __init__(self, num_tx: int, bits: int) -> None:
        super().__init__()
        first, later = stage_bits(bits)
        sizes = [first, *(word for word, _ in later)]
        self.words = nn.ParameterList(torch.randn(2**size, num_tx, 2) for size in sizes)
        self.factors = nn.ParameterList(_spiral(2**size) / stage for stage, (_, size) in enumerate(later, 1))

    @torch.no_grad()
    def start_from(self, rows: Rows, panel: Panel, generator: torch.Generator) -> None:
        """Words that no user is near would get no gradient. So they start as beams, spread as these users' are."""
        beams = unit_rows(panel.codebook(_OVERSAMPLING, rows))
        strongest = torch.cat([power(part @ beams.mH).argmax(-1) for part in rows.split(256)]).sort().values
        for words in self.words:
            places = (torch.arange(len(words)) + 0.5) * len(strongest) / len(words)
            start = beams[strongest[places.long()]]
            apart = 0.1 * unit_rows(complex_normal(start.shape, generator).to(start))
            words.copy_(torch.view_as_real(start + apart) * math.sqrt(panel.num_tx))

    @torch.no_grad()
    def nearest(self, rows: Rows) -> Fields:
        """Stage by stage: the first word, and then each later word and its factor."""
        first, *later = self._tables()
        fields = [power(rows @ first.mH).argmax(-1)]
        built = first[fields[0]]
        for words, factors in zip(later, map(torch.view_as_complex, self.factors), strict=True):
            along = _products(rows, built)
            overlaps = built @ words.mH
            gained = power(rows @ words.mH - along * overlaps) / (1 - power(overlaps)).clamp_min(0.1)
            word = gained.argmax(-1)
            added = words[word]
            norms = 1 + power(factors) + 2 * (factors * _products(added, built)).real
            factor = (power(along + factors.conj() * _products(rows, added)) / positive(norms)).argmax(-1)
            built = unit_rows(built + factors[factor, None] * added)
            fields += [word, factor]
        return torch.stack(fields, -1)

    def rebuilt(self, fields: Fields) -> Rows:
        """The directions that these fields name."""
        first, *later = self._tables()
        built = first[fields[:, 0]]
        for words, factors, (word, factor) in zip(later, self.factors, fields.T[1:].unflatten(0, (-1, 2)), strict=True):
            built = unit_rows(built + torch.view_as_complex(factors)[factor, None] * words[word])
        return built

    def _tables(self) -> list[Rows]:
        return [unit_rows(torch.view_as_complex(words)) for words in self.words]


def _products(left: Rows, right: Rows) -> Complex[Tensor, "rows 1"]:
    return (left * right.conj()).sum(-1, keepdim=True)


def _spiral(count: int) -> Tensor:
    """Points that fill the unit disc evenly."""
    places = torch.arange(count)
    return torch.view_as_real(((places + 0.25) / count).sqrt() * 0.9 * phasor(_GOLDEN_ANGLE * places))
