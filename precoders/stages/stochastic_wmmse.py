"""WMMSE for the expected sum rate under a drift model."""

from jaxtyping import Complex
from torch import Tensor, nn

from precoders.base.errors import InputError, require
from precoders.base.linalg import regularize, solve_hermitian, unit_power
from precoders.base.randomness import seeded
from precoders.signals.estimate import Estimate
from precoders.stages.ensemble import Ensemble, received_by_all
from precoders.stages.objective import Weights
from precoders.stages.wmmse import Receivers, Surrogate

_SHARE = 0.7  # the newest round's weight in the short average


class StochasticWMMSE(nn.Module):
    """Each round samples channels from the estimated paths and their drift, and minimises a running average
    of the WMMSE surrogate.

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
        self.rounds = rounds
        self.samples = samples
        self.momentum = momentum
        self.seed = seed

    def forward(
        self,
        estimate: Estimate,
        noise_var: float,
        start: Complex[Tensor, "... tx streams"],
        weights: Weights = None,
    ) -> tuple[Complex[Tensor, "... tx streams"], Surrogate]:
        """The precoder at power 1, and the averaged surrogate that it minimises up to scale."""
        if estimate.paths is None or estimate.drift is None:
            raise InputError("the estimate has no paths or no drift; complete it with DriftModel, or use WMMSE")
        ensemble = Ensemble(estimate, noise_var, self.samples, seeded("design", self.seed, 1))
        quadratic = linear = start.new_zeros(())
        solution = precoder = start
        for step in range(1, self.rounds + 1):
            channels = ensemble.draw()
            receivers = Receivers.of(received_by_all(channels, precoder), ensemble.noise_var, weights)
            rows, wanted = receivers.terms(channels)
            rows = rows.flatten(-3, -2)
            share = 1 if step == 1 else min(_SHARE, 2 / max(step - 0.6 * self.rounds, 1))
            latest = regularize(rows.mH @ rows, receivers.noise_cost.sum(-1))
            quadratic = (1 - share) * quadratic + share / self.samples * latest
            linear = (1 - share) * linear + share * wanted.mean(-3)
            previous, solution = solution, unit_power(solve_hermitian(quadratic, linear))
            momentum = self.momentum if step < 0.7 * self.rounds else 0
            precoder = unit_power(solution + momentum * (solution - previous))
        return solution, Surrogate(quadratic, linear)
