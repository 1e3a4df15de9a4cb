"""A channel row as a sum of known beams with independent Gaussian gains, seen through the pilots in white noise."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.linalg import diagonal, energy, positive, power, regularize

Rows = Complex[Tensor, "... rows measurements"]
_LARGEST_TABLE = 2**23


def weighted_gram(
    left: Complex[Tensor, "... beams m"], powers: Float[Tensor, "... beams"], right: Complex[Tensor, "... beams n"]
) -> Complex[Tensor, "... m n"]:
    """`Σ_g γ_g left_gᴴ right_g`."""
    return torch.einsum("...mg,...gn->...mn", left.mH.resolve_conj().contiguous() * powers[..., None, :], right)


@dataclass(frozen=True)
class GaussianBeams:
    """`y = Σ_g x_g b_g + n`, so that `C = E[yᴴ y] = Σ_g γ_g b_gᴴ b_g + σ² I`.

    Attributes:
        atoms: The beams as the pilots see them, `b_g`.
        powers: `γ_g`, the variance of `x_g`.
    """

    atoms: Complex[Tensor, "... beams measurements"]
    powers: Float[Tensor, "... beams"]
    noise_var: Float[Tensor, "..."]

    @cached_property
    def _whitener(self) -> Complex[Tensor, "... measurements measurements"]:
        """The triangular T for which `y T` is white: `C⁻¹ = T Tᴴ`."""
        upper = torch.linalg.cholesky(
            regularize(weighted_gram(self.atoms, self.powers, self.atoms), self.noise_var), upper=True
        )
        eye = torch.eye(upper.shape[-1], dtype=upper.dtype, device=upper.device)
        return torch.linalg.solve_triangular(upper, eye, upper=True)

    def log_evidence(self, rows: Rows) -> Float[Tensor, "..."]:
        """The mean log density of a row, up to a constant."""
        whitener = self._whitener
        return 2 * diagonal(whitener).log().sum(-1) - energy(rows @ whitener) / rows.shape[-2]

    def posterior(
        self, rows: Rows, beams: Complex[Tensor, "... beams tx"]
    ) -> tuple[Complex[Tensor, "... rows tx"], Complex[Tensor, "... tx tx"]]:
        """The mean of each row's `Σ_g x_g beams_g`, and the covariance of its error."""
        whitener = self._whitener
        cross = whitener.mH @ weighted_gram(self.atoms, self.powers, beams)
        prior = weighted_gram(beams, self.powers, beams)
        return rows @ whitener @ cross, prior - cross.mH @ cross


class PowerFit:
    """MacKay's update for `GaussianBeams`, whose atoms serve all users.

    Every `b_gᴴ b_g` is kept as real numbers, so that C and all `b_g C⁻¹ b_gᴴ` are one real product each, which
    takes half the time. That table grows with the square of the measurements, so past a limit it is not kept.
    """

    def __init__(self, atoms: Complex[Tensor, "groups beams measurements"]) -> None:
        self.atoms = atoms
        self.table = None
        if atoms.numel() * atoms.shape[-1] <= _LARGEST_TABLE:
            outer = atoms.conj()[..., :, None] * atoms[..., None, :]
            self.table = torch.view_as_real(outer).flatten(-3)

    def factors(
        self,
        powers: Float[Tensor, "... beams"],
        noise_var: Float[Tensor, "..."],
        rows: Complex[Tensor, "... groups rows measurements"],
    ) -> Float[Tensor, "... beams"]:
        """`mean |b_g C⁻¹ yᴴ|²` over its expectation `b_g C⁻¹ b_gᴴ`, which is 1 where the powers fit the rows."""
        if self.table is None:
            covariance = weighted_gram(self.atoms, powers[..., None, :], self.atoms)
        else:
            parts = torch.einsum("...b,gbn->...gn", powers, self.table)
            covariance = torch.view_as_complex(parts.unflatten(-1, (rows.shape[-1], -1, 2)))
        inverse = torch.linalg.inv(regularize(covariance, noise_var[..., None])).mH  # LAPACK's layout, read by rows
        seen = power(torch.einsum("...grm,gbm->...grb", rows @ inverse, self.atoms.conj())).mean(-2).sum(-2)
        if self.table is None:
            expected = (self.atoms @ inverse * self.atoms.conj()).real.sum((-3, -1))
        else:
            parts = torch.view_as_real(inverse.resolve_conj()).flatten(-3)
            expected = torch.einsum("...gn,gbn->...b", parts, self.table)
        return seen / positive(expected)
