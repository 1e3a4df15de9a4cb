"""A channel row as a sum of known beams with independent Gaussian gains, seen through the pilots in white noise."""

from dataclasses import dataclass
from functools import cached_property

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.linalg import diagonal, energy, regularize

Rows = Complex[Tensor, "... rows measurements"]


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
