"""Spatially sparse precoding by orthogonal matching pursuit."""

import torch
from torch import nn

from baselines.factoring import Factoring, Target, least_squares
from precoders.base.errors import require
from precoders.base.linalg import power
from precoders.estimation.grid import grid_beams
from precoders.radio.network import Analog, phase_shifters
from precoders.radio.system import System


class SparseOMP(Factoring):
    """El Ayach et al.: each chain takes the array response, from a grid, that best matches the residual."""

    def __init__(
        self,
        system: System,
        oversampling: int = 4,
        refit_baseband: bool = True,
        estimator: nn.Module | None = None,
        tracker: nn.Module | None = None,
    ) -> None:
        super().__init__(system, refit_baseband, estimator, tracker)
        require(oversampling >= 1, "oversampling", oversampling, "at least 1")
        self.oversampling = oversampling

    def analog(self, target: Target) -> Analog:
        num_tx = self.system.num_tx
        beams = grid_beams(self.oversampling * num_tx, num_tx, target).mH
        beams = phase_shifters(beams.angle(), self.system.phase_bits)
        chosen, residual = [], target
        for _ in range(self.system.num_rf):
            chosen.append(power(residual.mH @ beams).sum(-2).argmax(-1))
            analog = beams.mT[torch.stack(chosen, -1)].mT
            residual = target - analog @ least_squares(analog, target)
        return analog
