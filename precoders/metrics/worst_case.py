"""The SINR under the worst steering error."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch

from precoders.base.errors import require
from precoders.metrics.downlink import Downlink
from precoders.metrics.trial import Measurement, Probe, Trial


class WorstCaseSINR(Probe):
    """`worst_sinr_db`: the first stream's least SINR as all its user's paths turn by up to `±max_deg`.

    On a band that SINR is the mean over the subcarriers.

    Args:
        inr_db: Levels of the run's outside interferers to score at. They change no precoder.
        offsets: Evenly spaced offsets to try.
        outage_db: `worst_sinr_outage` is the share of the realisations in which that SINR is below this.
    """

    def __init__(
        self, max_deg: float, inr_db: Sequence[float] = (-10.0, -20.0), offsets: int = 105, outage_db: float = -20.0
    ) -> None:
        super().__init__()
        require(0 <= max_deg <= 90, "max_deg", max_deg, "between 0 and 90")
        require(len(inr_db) >= 1, "inr_db", inr_db, "at least one level")
        require(offsets >= 2, "offsets", offsets, "at least 2")
        require(abs(outage_db) <= 200, "outage_db", outage_db, "between -200 and 200")
        self.max_deg, self.inr_db, self.offsets = max_deg, list(inr_db), offsets
        self.outage_level = 10 ** (outage_db / 10)

    def forward(self, trial: Trial) -> Iterator[Measurement]:
        """`min SINR(δθ)` over `|δθ| ≤ max_deg`, for the first stream.

        Args:
            trial: The precoder, with the true channel.

        Returns:
            It and its outage against the INR, for each realisation.
        """
        paths, designed = trial.paths, trial.downlink.designed is not None
        band, dac_bits = trial.system.band, trial.system.dac_bits
        worst = trial.downlink.noise.real.new_full((len(paths.angles), len(self.inr_db)), torch.inf)
        for offset in torch.linspace(-self.max_deg, self.max_deg, self.offsets).deg2rad().tolist():
            channel = replace(paths, angles=paths.angles + offset).matrix()
            for column, level in enumerate(self.inr_db):
                interferers = replace(trial.interferers, inr_db=level)
                link = Downlink.of(channel, trial.precoding, trial.noise_var, dac_bits, interferers, designed, band)
                worst[:, column] = torch.minimum(worst[:, column], band.mean(link.sinr()[..., 0], -1))
        yield Measurement("worst_sinr_db", worst, ("inr_db", self.inr_db))
        yield Measurement("worst_sinr_outage", (worst < self.outage_level).double(), ("inr_db", self.inr_db))
