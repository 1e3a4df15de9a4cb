"""WMMSE for the expected sum rate under a drift model."""

from dataclasses import replace

from jaxtyping import Complex, Float
from torch import Tensor, nn

from precoders.base.batching import map_tensors
from precoders.base.errors import InputError, require
from precoders.base.linalg import regularize, solve_hermitian, unit_power
from precoders.base.randomness import normal, seeded
from precoders.signals.estimate import Estimate
from precoders.stages.moments import drifted_remainder
from precoders.stages.wmmse import Receivers, Surrogate

_SHARE = 0.7  # the newest round's weight in the short average
_DRAWN_PATHS = 32  # scores are drawn for at least this many paths, so that padding does not change them


class StochasticWMMSE(nn.Module):
    """Each round samples channels from the estimated paths and their drift, and minimises a running average
    of the WMMSE surrogate. White estimation error is not sampled: at total power 1 it adds to the noise.

    All realisations share one set of standard normal scores, so a result does not depend on its batch.

    Args:
        rounds: Updates of the precoder.
        samples: Channels in a round.
        momentum: WMMSE creeps at high SNR, so the first two thirds of the rounds extrapolate by this share of
            their step, on a short average. The last third average the sampling noise out.
    """

    def __init__(self, rounds: int = 30, samples: int = 16, momentum: float = 0.8, seed: int = 0) -> None:
        super().__init__()
        require(rounds >= 1, "rounds", rounds, "at least 1")
        require(samples >= 1, "samples", samples, "at least 1")
        require(0 <= momentum < 1, "momentum", momentum, "at least 0 and below 1")
        require(seed >= 0, "seed", seed, "zero or more")
        self.rounds, self.samples, self.momentum, self.seed = rounds, samples, momentum, seed

    def forward(
        self,
        estimate: Estimate,
        noise_var: float,
        start: Complex[Tensor, "... tx streams"],
        weights: Float[Tensor, " users"] | None = None,
    ) -> tuple[Complex[Tensor, "... tx streams"], Surrogate]:
        """The precoder at power 1, and the averaged surrogate that it minimises up to scale."""
        if estimate.paths is None or estimate.drift is None:
            raise InputError("the estimate has no paths or no drift; complete it with DriftModel, or use WMMSE")
        remainder, white = drifted_remainder(estimate.matrix - estimate.paths.matrix(), estimate.drift)
        remainder, noise = (remainder[..., None, :, :, :], (noise_var + estimate.error_var + white)[..., None, :])
        drift = map_tensors(lambda value: value[..., None, :, None], estimate.drift)
        paths = replace(
            estimate.paths, angles=estimate.paths.angles.unsqueeze(-3), gains=estimate.paths.gains.unsqueeze(-4)
        )
        users, count = paths.angles.shape[-2:]
        generator = seeded("design", self.seed, 1)
        precoder, quadratic, linear = start, start.new_zeros(()), start.new_zeros(())
        solution = start
        for step in range(1, self.rounds + 1):
            scores = normal((self.samples, users, max(count, _DRAWN_PATHS), 2), generator)[:, :, :count].to(noise)
            channels = paths.moved(drift.transform(scores)).matrix().add_(remainder)
            received = (channels.flatten(-4, -2) @ precoder).unflatten(-2, channels.shape[-4:-1])
            receivers = Receivers.of(received, noise, weights)
            rows, wanted = receivers.terms(channels)
            rows, share = (rows.flatten(-3, -2), 1 if step == 1 else min(_SHARE, 2 / max(step - 0.6 * self.rounds, 1)))
            latest = regularize(rows.mH @ rows, receivers.noise_cost.sum(-1))
            quadratic = (1 - share) * quadratic + share / self.samples * latest
            linear = (1 - share) * linear + share * wanted.mean(-3)
            previous, solution = solution, unit_power(solve_hermitian(quadratic, linear))
            momentum = self.momentum if step < 0.7 * self.rounds else 0
            precoder = unit_power(solution + momentum * (solution - previous))
        return solution, Surrogate(quadratic, linear)
