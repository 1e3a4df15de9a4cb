"""What an estimator makes of an observation."""

from dataclasses import dataclass

from jaxtyping import Complex, Float
from torch import Tensor

from precoders.signals.gaussian import BivariateGaussian
from precoders.signals.paths import Paths


@dataclass(frozen=True)
class Estimate:
    """A method's belief about the channel.

    Attributes:
        matrix: The estimated channel: the sum of `paths`, plus a remainder that they do not explain.
        error_var: The variance of the error in each entry, taken as white.
        paths: The paths, where they were resolved.
        drift: How each user's paths will move before transmission, where that is modelled.
        predicted: Whether `matrix` is meant for the time of transmission, not of sounding.
    """

    matrix: Complex[Tensor, "... users rx tx"]
    error_var: Float[Tensor, "... users"]
    paths: Paths | None = None
    drift: BivariateGaussian | None = None
    predicted: bool = False
