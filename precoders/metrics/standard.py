"""The metrics of every run, and the distribution of the estimation error."""

from collections.abc import Iterator

import torch

from precoders.base.linalg import energy, positive
from precoders.metrics.power import PowerModel
from precoders.metrics.trial import Measurement, Probe, Trial
from precoders.signals.gaussian import BivariateGaussian


class StandardMetrics(Probe):
    """Rates, SINR, interference, efficiency, estimation error and entropy, and the method's own `stats`.

    Args:
        outage_db: `sinr_outage` is the share of the streams whose SINR is below this.
    """

    def __init__(self, power_model: PowerModel, outage_db: float = 0.0) -> None:
        super().__init__()
        self.power_model = power_model
        self.outage_level = 10 ** (outage_db / 10)

    def forward(self, trial: Trial) -> Iterator[Measurement]:
        scene, estimate, rates = trial.scene, trial.precoding.estimate, trial.downlink.rates()
        wanted, interfering, noise = trial.downlink.stream_powers()
        sinr, watts = wanted / positive(interfering + noise), self.power_model.consumption(trial.precoding)
        values = {
            "sum_rate": rates.sum(-1),
            "min_user_rate": rates.amin(-1),
            "sinr_db": sinr.mean(-1),
            "sinr_outage": (sinr < self.outage_level).double().mean(-1),
            "interference_db": interfering.mean(-1),
            "power_w": watts,
            "energy_efficiency": rates.sum(-1) / positive(watts),
        }
        if estimate is not None:
            truths = {} if estimate.predicted else {"nmse_db": scene.snapshots[:, -1]}
            if scene.observation.earlier is not None:
                truths["prediction_nmse_db"] = scene.channel
            for name, truth in truths.items():
                total = energy(truth).sum(-1)
                values[name] = torch.where(total > 0, energy(estimate.matrix - truth).sum(-1) / total, torch.nan)
        entropy = None
        if estimate is not None and estimate.drift is not None:
            entropy = estimate.drift.entropy().nan_to_num(torch.nan, neginf=torch.nan).nanmean(-1)
        elif scene.observation.drift_samples is not None:
            entropy = BivariateGaussian.fit(scene.observation.drift_samples).entropy()
        if entropy is not None:
            values["joint_entropy"] = entropy.nan_to_num(torch.nan, neginf=torch.nan)
        for name, value in (trial.precoding.stats | values).items():
            yield Measurement(name, value)


class ErrorDistribution(Probe):
    """`error_cdf`: the share of users whose NMSE is at most `threshold_db`."""

    def forward(self, trial: Trial) -> Iterator[Measurement]:
        if (estimate := trial.precoding.estimate) is not None:
            truth = trial.scene.channel if estimate.predicted else trial.scene.snapshots[:, -1]
            errors = 10 * (energy(estimate.matrix - truth) / positive(energy(truth))).log10()
            levels = torch.linspace(-30, 0, 61, device=errors.device)
            yield Measurement(
                "error_cdf", (errors[..., None] <= levels).double().mean(-2), ("threshold_db", levels.tolist())
            )
