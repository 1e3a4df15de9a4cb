"""What a method is given."""

import math
from dataclasses import dataclass, field, replace

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.errors import require
from precoders.radio.band import Band


@dataclass(frozen=True)
class Observation:
    """All that a method may know. It holds neither the true channel nor the true drift parameters.

    On a band, the subcarrier is the axis before the users in `sounding`, `error_var` and `earlier`.

    Attributes:
        sounding: With pilots, `Y_kᴴ = H_k Φᴴ + Nᴴ`. Without, the given channel estimate.
        noise_var: σ² on the downlink, at each receive antenna.
        error_var: The variance of the error in each entry of `sounding`.
        pilot_matrix: Φ, or `None` where `sounding` is a channel matrix.
        drift_samples: Calibration samples of `(δθ, δφ)` between sounding and transmission, in radians.
        earlier: The soundings before this one, a step apart, oldest first.
        lag: Steps from this sounding to transmission.
    """

    sounding: Complex[Tensor, "... users rx measurements"]
    noise_var: float
    error_var: float | Float[Tensor, "... users"] = 0.0
    pilot_matrix: Complex[Tensor, "measurements tx"] | None = field(default=None, metadata={"shared": True})
    drift_samples: Float[Tensor, "... samples 2"] | None = None
    earlier: Complex[Tensor, "... steps users rx measurements"] | None = None
    lag: int = 0

    def __post_init__(self) -> None:
        usable = self.sounding.dtype in (torch.complex64, torch.complex128) and self.sounding.ndim >= 3
        found = f"{self.sounding.dtype} {list(self.sounding.shape)}"
        require(usable, "sounding", found, "a complex tensor with axes [..., users, rx, tx]")
        require(bool(self.sounding.sum().isfinite()), "sounding", "NaN or inf", "finite")
        require(0 < self.noise_var < math.inf, "noise_var", self.noise_var, "positive")

    @property
    def user_error_var(self) -> Float[Tensor, "... users"]:
        """`error_var`, with one value for each user."""
        variance = torch.as_tensor(self.error_var, dtype=self.sounding.real.dtype, device=self.sounding.device)
        return variance.expand(self.sounding.shape[:-2])

    def joined(self, band: Band) -> "Observation":
        """All soundings as one, in which a user has the rows of every step, oldest first."""
        if self.earlier is None:
            return self
        earlier = self.earlier.movedim(-4 - len(band.shape), -3).flatten(-3, -2)
        return replace(self, sounding=torch.cat([earlier, self.sounding], -2), earlier=None)
