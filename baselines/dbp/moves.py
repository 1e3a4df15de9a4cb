"""The discrete half of DBP: proposed changes to the connections and their phases."""

from dataclasses import dataclass

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from baselines.dbp.dinkelbach import Analog, Point, Problem
from precoders.base.linalg import diagonal, positive, power, regularize
from precoders.radio.network import phase_shifters

Scores = Float[Tensor, "batch tx chains"]


@dataclass(frozen=True)
class Moves:
    """The change in `R − λP` that the WMMSE surrogate predicts for each single change, with F_BB refitted.

    Attributes:
        setting: The best setting of each phase shifter.
        set_gain: For taking that setting: a join, or a phase update of a link that is on.
        leave_gain: For switching the link off.
        chain_loss: The rate lost with a whole chain.
    """

    analog: Analog
    setting: Analog
    set_gain: Scores
    leave_gain: Scores
    chain_loss: Float[Tensor, "batch chains"]

    @classmethod
    def at(cls, point: Point, problem: Problem, bits: int | None) -> "Moves":
        """Scores all N_T × N_RF changes at once, from the Schur complement of each chain."""
        analog, on = point.analog, point.analog != 0
        rows, linear = point.receivers.terms(problem.channel)
        price = (point.receivers.noise_cost / point.power)[:, None, None]
        weighted = rows.mH @ (rows @ analog) + price * analog
        inverse = torch.linalg.inv(regularize(analog.mH @ weighted))
        baseband = inverse @ (analog.mH @ linear)
        residual, leverage = linear - weighted @ baseband, weighted @ inverse
        free = (
            power(rows).sum(-2)[..., None] + price - (leverage * weighted.conj()).real.sum(-1, keepdim=True)
        ).clamp_min(0)
        pull, left = residual @ baseband.mH, power(residual).sum(-1, keepdim=True)
        sharpness, load = diagonal(inverse)[:, None], power(baseband).sum(-1)[:, None]

        def gain(change: Analog) -> Scores:
            kept, size = 1 + change.conj() * leverage, power(change)
            rise = 2 * (kept * change * pull.conj()).real + size * (left * sharpness - free * load)
            return rise / positive(power(kept) + size * free * sharpness)

        setting = phase_shifters((pull + free * load * analog).angle(), bits)
        link = (point.efficiency * problem.model.link_w(switched=True))[:, None, None]
        open_chain, unchanged = on.any(-2, keepdim=True), power(setting - analog) < 1e-6 / analog.shape[-2]
        set_gain = (gain(setting - analog) - link * ~on).masked_fill(~open_chain | unchanged, -torch.inf)
        leave_gain = (gain(-analog) + link).masked_fill(~on, -torch.inf)
        chain_loss = (load / positive(sharpness)).masked_fill(~open_chain, torch.inf)[:, 0]
        return cls(analog, setting, set_gain, leave_gain, chain_loss)

    def edit(self, count: Int[Tensor, " batch"], skip: Int[Tensor, " batch"]) -> Analog:
        """The `count` best joins, leaves and phase updates after the first `skip`. Only one may be a predicted loss."""
        lone = (self.analog != 0).sum(-2, keepdim=True) == 1
        leave_gain = self.leave_gain.masked_fill(lone, -torch.inf)
        gains, order = torch.cat([self.set_gain, leave_gain], -2).flatten(1).topk(min(64, 2 * self.analog[0].numel()))
        place = (
            torch.arange(gains.shape[-1], device=gains.device) - (skip % gains.isfinite().sum(-1).clamp_min(1))[:, None]
        )
        taken = (place >= 0) & (place < count[:, None]) & ((gains > 0) | (place == 0)) & gains.isfinite()
        marks = taken.new_zeros(len(taken), 2 * self.analog[0].numel()).scatter(1, order, taken)
        return self._apply(*marks.view(-1, 2, *self.analog.shape[1:]).unbind(1))

    def swap(self, skip: Int[Tensor, " batch"]) -> Analog:
        """A leave and a join in one chain, or at one antenna: the best such pair after the first `skip`."""
        num_tx, chains = self.analog.shape[1:]
        join_gain = self.set_gain.masked_fill(self.analog != 0, -torch.inf)
        gains, joins, leaves = [], [], []
        cells = torch.arange(num_tx * chains, device=skip.device).view(1, num_tx, chains)
        for axis in (1, 2):
            leave, where = self.leave_gain.max(axis, keepdim=True)
            gains.append((join_gain + leave).flatten(1))
            joins.append(cells.expand_as(join_gain).flatten(1))
            leaves.append(cells.take_along_dim(where, axis).expand_as(join_gain).flatten(1))
        best, order = torch.cat(gains, 1).topk(min(16, 2 * num_tx * chains))
        place = (skip % best.isfinite().sum(-1).clamp_min(1))[:, None]
        valid, pick = best.gather(1, place).isfinite()[..., None], order.gather(1, place)
        join, leave = ((cells == torch.cat(part, 1).gather(1, pick)[..., None]) & valid for part in (joins, leaves))
        return self._apply(join, leave)

    def without_chain(self, point: Point, skip: int) -> tuple[Analog, Bool[Tensor, "batch streams"]]:
        """F_RF less one of its least useful chains, and the streams that the others can still serve."""
        chains = self.chain_loss.isfinite().sum(-1, keepdim=True)
        chain = self.chain_loss.argsort(-1).gather(1, skip % chains.clamp(1, 3))
        shares = power(point.analog @ point.baseband).sum(-2)
        served = shares > 1e-4 * point.power[:, None]
        reliance = power(point.baseband.take_along_dim(chain[..., None], 1)[:, 0]) / positive(shares) * served
        crowded = served.sum(-1, keepdim=True) >= chains
        served = served & ~torch.zeros_like(served).scatter(1, reliance.argmax(-1, keepdim=True), crowded)
        return self.analog * torch.ones_like(self.chain_loss).scatter(1, chain, 0)[:, None], served

    def _apply(self, join: Bool[Tensor, "batch tx chains"], leave: Bool[Tensor, "batch tx chains"]) -> Analog:
        return torch.where(join, self.setting, self.analog * ~leave)
