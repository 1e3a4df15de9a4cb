"""The channels that an estimate leaves possible at the time of transmission."""

import torch
from jaxtyping import Complex
from torch import Tensor

from precoders.base.batching import map_tensors
from precoders.base.randomness import normal
from precoders.signals.estimate import Estimate
from precoders.stages.moments import drifted_remainder

_DRAWN_PATHS = 32  # scores are drawn for at least this many paths, so that padding does not change them


class Ensemble:
    """Samples the estimated paths under their drift; without a drift it has one channel, the estimate.

    White estimation error is not sampled: at total power 1 it adds to the noise. All realisations and subcarriers
    share one set of standard normal scores, so a result does not depend on its batch.

    Attributes:
        size: The channels in a draw.
        noise_var: Each user's noise, with all that is not sampled, as `[..., 1, users]`.
    """

    def __init__(self, estimate: Estimate, noise_var: float, samples: int, generator: torch.Generator) -> None:
        self.generator = generator
        self.size = 1
        self.paths = self.drift = None
        steady, unsampled = estimate.matrix, noise_var + estimate.error_var
        if estimate.paths is not None and estimate.drift is not None:
            self.size = samples
            self.paths = estimate.paths.with_sample_axis()
            self.drift = map_tensors(lambda value: value[..., None, :, None], estimate.drift)
            steady, white = drifted_remainder(estimate.matrix - estimate.paths.matrix(), estimate.drift)
            unsampled = unsampled + white
        self.steady = steady.unsqueeze(-4)
        self.noise_var = unsampled.unsqueeze(-2)

    def draw(self) -> Complex[Tensor, "... samples users rx tx"]:
        """The next `size` channels."""
        if self.paths is None or self.drift is None:
            return self.steady
        users, count = self.paths.angles.shape[-2:]
        scores = normal((self.size, users, max(count, _DRAWN_PATHS), 2), self.generator)[:, :, :count]
        return self.paths.moved(self.drift.transform(scores.to(self.noise_var))).matrix().add_(self.steady)


def received_by_all(
    channels: Complex[Tensor, "... samples users rx tx"], precoder: Complex[Tensor, "... tx streams"]
) -> Complex[Tensor, "... samples users rx streams"]:
    """`H_k F` for each sample and user, as one product."""
    return (channels.flatten(-4, -2) @ precoder).unflatten(-2, channels.shape[-4:-1])
