"""The channels that an estimate leaves possible at the time of transmission."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import torch
from jaxtyping import Complex
from torch import Tensor

from precoders.base.batching import map_tensors
from precoders.base.randomness import normal, stratified_normal
from precoders.signals.estimate import Estimate
from precoders.signals.moments import drifted_remainder

Channels = Complex[Tensor, "... samples users rx tx"]
WHITE_SHARE = 0.1  # of the error, added in all directions: a fitted covariance is too sure of its empty ones
_BALANCING_SAMPLES = 32
_DRAWN_PATHS = 32  # scores are drawn for at least this many paths, so that padding does not change them
_MOST_DRAWS, _ENTRIES_AT_ONCE = 5, 2**17  # a small batch is drawn for several rounds at once


@dataclass(frozen=True)
class Sampling:
    """How many channels a round draws under drift, and from where."""

    samples: int
    generator: torch.Generator
    stratified: bool = False


class Ensemble:
    """Samples the estimated paths under their drift. Without a drift or a `Sampling` it has one channel, the estimate.

    All realisations and subcarriers share one set of standard normal scores, so a result does not depend on its batch.

    Attributes:
        size: The channels in a draw.
        white_var: The variance of what is neither sampled nor in the error's covariance, for each user.
    """

    def __init__(self, estimate: Estimate, sampling: Sampling | None) -> None:
        self.sampling = sampling
        self.size = 1
        self.paths = self.drift = None
        steady = estimate.matrix
        self.white_var = estimate.error_var * (1 if estimate.error_covariance is None else WHITE_SHARE)
        if sampling is not None and estimate.paths is not None and estimate.drift is not None:
            self.size = sampling.samples
            self.paths = estimate.paths.with_sample_axis()
            self.drift = map_tensors(lambda value: value[..., None, :, None], estimate.drift)
            steady, white = drifted_remainder(estimate.matrix - estimate.paths.matrix(), estimate.drift)
            self.white_var = self.white_var + white
        self.steady = steady.unsqueeze(-4).contiguous()  # or every round copies it
        self._drawn: deque[Channels] = deque()

    def draw(self) -> Channels:
        """The next `size` channels."""
        if not self._drawn:
            draws = max(1, min(_MOST_DRAWS, _ENTRIES_AT_ONCE // (self.size * self.steady.numel())))
            draw_scores = stratified_normal if self.sampling and self.sampling.stratified else normal
            self._drawn.extend(self._sampled(self.size, draw_scores, draws).split(self.size, -4))
        return self._drawn.popleft().contiguous()

    @cached_property
    def for_balancing(self) -> Channels:
        """Drawn once, since powers that followed each round's few samples would never settle."""
        return self._sampled(_BALANCING_SAMPLES, stratified_normal)

    def _sampled(self, size: int, draw_scores: Callable[..., Tensor], draws: int = 1) -> Channels:
        if self.paths is None or self.drift is None or self.sampling is None:
            return self.steady
        users, count = self.paths.angles.shape[-2:]
        generator, shape = self.sampling.generator, (size, users, max(count, _DRAWN_PATHS), 2)
        scores, state = _scores(draw_scores, shape, draws, generator.get_state().numpy().tobytes())
        generator.set_state(state)
        scores = scores[:, :, :count]
        return self.paths.moved(self.drift.transform(scores.to(self.white_var))).matrix().add_(self.steady)


@lru_cache(128)
def _scores(draw: Callable[..., Tensor], shape: tuple[int, ...], draws: int, state: bytes) -> tuple[Tensor, Tensor]:
    """What a generator in this state draws, and its state afterwards. Every design asks for the same ones."""
    with torch.inference_mode(False):
        generator = torch.Generator().set_state(torch.frombuffer(bytearray(state), dtype=torch.uint8))
        return torch.cat([draw(shape, generator) for _ in range(draws)]), generator.get_state()
