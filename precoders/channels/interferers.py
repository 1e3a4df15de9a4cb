"""Transmitters outside the cell."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from jaxtyping import Complex
from torch import Tensor

from precoders.base.errors import require
from precoders.radio.arrays import array_response


@dataclass(frozen=True)
class Interferers:
    """Gaussian sources that reach every user's array from the same angles. No method is told of them.

    Attributes:
        inr_db: Each source's power over the noise, at one antenna.
    """

    angles_deg: Sequence[float] = ()
    inr_db: float = -14.37

    def __post_init__(self) -> None:
        require(abs(self.inr_db) <= 100, "inr_db", self.inr_db, "between -100 and 100")

    def covariance(self, num_rx: int, polarizations: int = 1) -> Complex[Tensor, "rx rx"]:
        """Their covariance at a user, in units of the noise variance. They are unpolarised."""
        angles = torch.tensor(list(self.angles_deg), dtype=torch.float64).deg2rad()
        responses = array_response(angles, num_rx // polarizations)
        on_one_polarization = 10 ** (self.inr_db / 10) * responses.mT @ responses.conj()
        return torch.block_diag(*[on_one_polarization] * polarizations)
