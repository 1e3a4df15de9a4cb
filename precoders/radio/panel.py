"""The base station's antennas."""

import math
from dataclasses import dataclass
from typing import Literal

import torch
from einops import rearrange
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.linalg import identity
from precoders.radio.arrays import element_offsets, frequency_grid, ramp

Steps = Float[Tensor, "... axes"]
# How a source of channels writes a plane wave, with a_t as `Panel.response`: `a_r a_tᴴ` or `a_r a_tᵀ`.
Steering = Literal["hermitian", "transpose"]


@dataclass(frozen=True)
class Panel:
    """A planar array in Sionna's antenna order: polarisation, then column, then row from the top.

    A plane wave is given by its *steps*: the phase from one column to the next, and, where there is more than one
    row, from one row to the next. A *line* is one row of one polarisation. Spacings are in wavelengths.
    """

    columns: int
    rows: int = 1
    polarizations: int = 1
    spacing: float = 0.5
    row_spacing: float = 0.5

    @property
    def num_tx(self) -> int:
        """All antennas."""
        return self.polarizations * self.columns * self.rows

    @property
    def num_lines(self) -> int:
        """The rows of all polarisations."""
        return self.polarizations * self.rows

    @property
    def sizes(self) -> tuple[int, ...]:
        """The antennas along each axis that has a step."""
        return (self.columns,) if self.rows == 1 else (self.columns, self.rows)

    @property
    def largest_steps(self) -> tuple[float, ...]:
        """The step along each axis of a wave that travels along it."""
        return (2 * math.pi * self.spacing, 2 * math.pi * self.row_spacing)[: len(self.sizes)]

    @property
    def aperture(self) -> float:
        """The RMS phase over the columns that a turn of one radian in azimuth causes at broadside."""
        return 2 * math.pi * self.spacing * self.columns / math.sqrt(12)

    @property
    def extent(self) -> float:
        """The distance between the two farthest antennas, in wavelengths."""
        return math.hypot((self.columns - 1) * self.spacing, (self.rows - 1) * self.row_spacing)

    def steps(self, azimuth: Float[Tensor, "..."], elevation: Float[Tensor, "..."]) -> Steps:
        """`(2π d sin θ cos ψ, −2π d_row sin ψ)` towards the azimuth θ and the elevation ψ above the horizon."""
        sines = torch.stack([azimuth.sin() * elevation.cos(), -elevation.sin()], -1)
        return sines[..., : len(self.sizes)] * sines.new_tensor(self.largest_steps)

    def offsets(self, like: Tensor) -> Float[Tensor, "axes elements"]:
        """The place of each element of one polarisation, counted from the centre."""
        return _pairs([element_offsets(size, like) for size in self.sizes]).mT

    def squared_radii(self, like: Tensor) -> Float[Tensor, " elements"]:
        """The square of each element's distance from the centre, in wavelengths."""
        offsets = self.offsets(like)
        spacings = offsets.new_tensor((self.spacing, self.row_spacing)[: len(offsets)])
        return (spacings[:, None] * offsets).square().sum(0)

    def response(self, steps: Steps) -> Complex[Tensor, "... elements"]:
        """The array response of one polarisation."""
        across = ramp(steps[..., 0], self.columns)
        down = ramp(steps[..., -1], self.rows)
        return rearrange(across[..., :, None] * down[..., None, :], "... column row -> ... (column row)")

    def grid(self, oversampling: int, like: Tensor) -> Float[Tensor, "beams axes"]:
        """Evenly spaced steps that cover one period, `oversampling` for each antenna along each axis."""
        return _pairs([frequency_grid(oversampling * size if size > 1 else 1, like) for size in self.sizes])

    def beams(self, oversampling: int, like: Tensor) -> Complex[Tensor, "beams tx"]:
        """The rows `aᴴ` on that grid, on one polarisation at a time."""
        return self.on_each_polarization(self.response(-self.grid(oversampling, like)))

    def on_each_polarization(self, rows: Complex[Tensor, "... n elements"]) -> Complex[Tensor, "... pols*n tx"]:
        """The rows on the first polarisation, with zeros on any second, and then the other way round."""
        apart = identity(self.polarizations, rows)[:, None, :, None] * rows[..., None, :, None, :]
        return rearrange(apart, "... own n pol element -> ... (own n) (pol element)")

    def codebook(self, oversampling: int, like: Tensor) -> Complex[Tensor, "beams tx"]:
        """The rows `aᴴ` on that grid at constant modulus: a second polarisation follows in each of four phases."""
        rows = self.response(-self.grid(oversampling, like))
        if self.polarizations == 1:
            return rows
        return torch.cat([torch.cat([rows, 1j**quarter * rows], -1) for quarter in range(4)])

    def to_lines(self, values: Complex[Tensor, "... tx"]) -> Complex[Tensor, "... lines columns"]:
        """Values at the antennas, line by line."""
        pattern = "... (pol column row) -> ... (pol row) column"
        return rearrange(values, pattern, pol=self.polarizations, row=self.rows)

    def from_lines(self, values: Complex[Tensor, "... lines columns"]) -> Complex[Tensor, "... tx"]:
        """The inverse of `to_lines`."""
        return rearrange(values, "... (pol row) column -> ... (pol column row)", row=self.rows)


def _pairs(axes: list[Tensor]) -> Float[Tensor, "points axes"]:
    """Every combination, with the last axis fastest."""
    return torch.cartesian_prod(*axes).reshape(-1, len(axes))
