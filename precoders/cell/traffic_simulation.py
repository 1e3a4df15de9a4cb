"""Simulates one method in a cell whose users wait for files, at the cost of only those who are waiting."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from precoders.cell.link_adaptation import Delivery
from precoders.cell.pool import PerUser, Pool
from precoders.cell.pool_estimates import SoundedEstimates
from precoders.cell.queues import Queues
from precoders.cell.retransmissions import UserMask
from precoders.cell.schedulers import Served
from precoders.cell.simulation import CellSimulation, SimulationParts
from precoders.cell.slot_channels import RxCovariance
from precoders.cell.soundings import Soundings
from precoders.cell.traffic import FileBits
from precoders.methods.fewer_users import is_built_in
from precoders.metrics.declaration import Metric
from precoders.metrics.probe import Measurement
from precoders.signals.precoding import Precoding
from precoders.signals.user_selection import gather_users

UTILIZATION = Metric(
    "utilization",
    "Utilisation",
    detail_position=4,
    meaning="The share of slots in which a station serves at least one user.",
)

_FILE_TIMES_IN_A_DROP = 10  # a drop should last so many times as long as a typical file
# A station is overloaded if it sends in this share of the slots and still delivers less than that share of its bits.
_ALWAYS_BUSY, _CARRIED_SHARE = 0.95, 0.75
_FILES_FOR_A_VERDICT = 10  # with fewer files, a backlog may be chance


class TrafficSimulation(CellSimulation):
    """A `CellSimulation` of a single drop, in which a user is served only while it has data.

    Args:
        parts: Those of any cell, with `SoundedEstimates`.
        queues: The files that wait for the drop's users.
        fairness_slots: The time constant with which the scheduler forgets the service that a user has had.
    """

    estimates: SoundedEstimates

    def __init__(self, parts: SimulationParts, queues: Queues, fairness_slots: int) -> None:
        self.queues = queues
        self.fairness_slots = fairness_slots
        super().__init__(parts)
        self.recent_rates = torch.zeros_like(self.delivered)
        self.recent_turns = torch.zeros_like(self.delivered)
        self._sleeping_w_of = cache(partial(self.power_model.sleeping_w, self.system))
        self._last_sent: tuple[Served, Precoding] | None = None

    def start_scoring(self) -> None:
        super().start_scoring()
        queues = self.queues
        self.busy_slots = torch.zeros(self.layout.levels.shape[1], dtype=torch.float64)  # of each station
        self.scored_files = torch.zeros_like(queues.arrived)  # of each user
        self.unscored_arrived, self.unscored_settled = queues.arrived, queues.delivered + queues.dropped

    def receive(self, files: FileBits) -> None:
        """Begin a slot with the files that arrive in it."""
        self.queues.step(files)
        self.scored_files += (files > 0).sum(-1)
        self.recent_rates *= 1 - 1 / self.fairness_slots
        self.recent_turns *= 1 - 1 / self.fairness_slots

    @property
    def has_files(self) -> Bool[Tensor, " users"]:
        """Whether each user of the drop has bits that it has not decoded, and that are not given up."""
        return self.queues.unsent + self.queues.under_way > 0

    @property
    def is_waiting(self) -> Bool[Tensor, " users"]:
        """Whether each user of the drop could be sent a block in this slot."""
        due_ranks = self._due_ranks()
        return (self.queues.unsent > 0) | (due_ranks is not None and self._of_drop(due_ranks) > 0)

    @property
    def may_sleep(self) -> bool:
        """Whether `sleep` may take the place of this slot's `step`. The first slot shows what the radio is."""
        return self._last_sent is not None and not self.is_waiting.any()

    def sleep(self) -> tuple[Served, Precoding]:
        """Pass a slot in which nobody waits, and return the empty schedule and the silent precoders of `step`."""
        assert self._last_sent is not None
        served, precoding = self._last_sent
        self.stations.slots += 1
        self.sums["power_w"] += self._sleeping_w(precoding) * (served.shape[1] // self.layout.sites)
        if (feedback := self.interference_feedback) is not None:
            feedback.add(torch.zeros_like(feedback.levels))
        return torch.full_like(served, -1), replace(precoding, baseband=torch.zeros_like(precoding.baseband))

    def _as_saved(self, served: Served, precoding: Precoding) -> tuple[Served, Precoding]:
        missing = self.system.num_users - served.shape[-1]
        baseband = nn.functional.pad(precoding.baseband, (0, missing * self.system.num_streams))
        served = nn.functional.pad(served, (0, missing), value=-1)
        self._last_sent = super()._as_saved(served, replace(precoding, baseband=baseband))
        self.busy_slots += (self._last_sent[0][0] >= 0).any(-1)
        return self._last_sent

    def _pool(self, soundings: Soundings) -> Pool:
        """The scheduler's input. It has only the waiting users, or for a custom scheduler all of them."""
        is_waiting = self._by_site(self.is_waiting)
        users = self._users_of_pool(is_waiting)

        def of_pool(values: Tensor) -> Tensor:
            return gather_users(values[:, None], users[:, None], -1)[:, 0]

        pool = self._pool_of(self.estimates.of_users(users), soundings, of_pool)
        like = pool.delivered
        return replace(
            pool,
            station=pool.station.where(of_pool(is_waiting), -1),
            delivered=of_pool(self.recent_rates).to(like),
            turns=of_pool(self.recent_turns).round().long(),
            queued_bits=of_pool(self._by_site(self.queues.unsent)).to(like),
            waiting_ms=of_pool(self._by_site(self.queues.waiting_ms)).to(like),
            users=users,
        )

    def _users_of_pool(self, is_waiting: UserMask) -> Int[Tensor, "sites pool_users"]:
        """The index in its site of each user of the pool, with −1 where a site has fewer of them than the fullest."""
        if not is_built_in(self.stations.scheduler):
            return torch.arange(is_waiting.shape[-1], device=is_waiting.device).expand_as(is_waiting)
        ordered = is_waiting.sort(dim=-1, descending=True, stable=True)
        return ordered.indices.where(ordered.values, -1)[:, : max(1, int(is_waiting.sum(-1).max()))]

    def _is_barred(self, pool: Pool) -> UserMask:
        assert pool.users is not None
        is_barred = (pool.station >= 0) & ~pool.candidates.any(1)
        return self._by_user(is_barred, pool.users)

    def _reported_levels(self, interference: RxCovariance, served: Served) -> PerUser:
        """A user without data measures nothing, and reports what the busy stations would cause if isotropic."""
        assert self.interference_feedback is not None
        is_busy = self.layout.stations_by_drop((served >= 0).any(-1).cpu())
        measured = super()._reported_levels(interference, served)
        return measured.where(
            self._by_site(self.is_waiting).cpu(), self.interference_feedback.isotropic_levels(is_busy)
        )

    def _watts(self, precoding: Precoding, served: Served) -> Float[Tensor, " stations*sites"]:
        is_busy = (served >= 0).any(-1).T.flatten()
        return super()._watts(precoding, served).where(is_busy, self._sleeping_w(precoding))

    def _sleeping_w(self, precoding: Precoding) -> float:
        return self._sleeping_w_of(precoding.analog is None)

    def _received_rates(self, delivery: Delivery, is_served: UserMask) -> PerUser:
        """The rates of the data in the decoded blocks, which a user's last block may not fill."""
        bits_at_unit_rate = self.usable_share * self.system.bandwidth_hz * self.queues.slot_ms / 1000
        decoded_bits = self.queues.transmit(
            self._of_drop(delivery.capacity) * bits_at_unit_rate,
            self._of_drop(delivery.process),
            self._of_drop(delivery.decoded) > 0,
            self._of_drop(delivery.dropped) > 0,
        )
        rates = self._by_site(decoded_bits) / bits_at_unit_rate
        self.recent_rates += rates
        self.recent_turns += is_served
        return rates

    def measurements(self) -> Iterator[Measurement]:
        yield from super().measurements()
        yield from self.queues.measurements()
        yield Measurement(UTILIZATION.name, self.busy_slots.mean()[None] / self.scored_slots)

    def warn(self, soundings: Soundings) -> None:
        """Warn if stations cannot carry their load, or else if the drop was too short to tell how long a file takes."""
        label, typical_slots = self.stations.label, self.queues.typical_slots
        if self._is_overloaded().any():
            warnings.warn(
                f"{label} cannot carry this load at some stations, whose queues grow for as long as a drop lasts; read "
                "its throughput together with unfinished_share, or lower the traffic",
                stacklevel=1,
            )
        elif math.isnan(typical_slots):
            warnings.warn(
                f"no file arrived in some drops; raise the traffic, or set study.num_slots={10 * self.scored_slots}",
                stacklevel=1,
            )
        elif self.scored_slots < _FILE_TIMES_IN_A_DROP * typical_slots:
            warnings.warn(
                f"a drop of {self.scored_slots} slots is too short for its files, so that many are cut off; set "
                f"study.num_slots={_rounded_up(_FILE_TIMES_IN_A_DROP * typical_slots)} or more",
                stacklevel=1,
            )

    def _is_overloaded(self) -> Bool[Tensor, " stations"]:
        queues, station = self.queues, self.layout.levels[0].argmax(0)

        def of_stations(values: Tensor) -> Tensor:
            return torch.zeros_like(self.busy_slots).index_add(0, station, values)

        arrived = of_stations(queues.arrived - self.unscored_arrived)
        settled = of_stations(queues.delivered + queues.dropped - self.unscored_settled)
        is_always_busy = self.busy_slots >= _ALWAYS_BUSY * self.scored_slots
        has_enough_files = of_stations(self.scored_files) >= _FILES_FOR_A_VERDICT
        return is_always_busy & has_enough_files & (settled < _CARRIED_SHARE * arrived)

    def _by_site(self, of_drop: Tensor) -> Tensor:
        """Values for the users of the drop, with a row for each site and on the device of the simulation."""
        return self.layout.users_by_site(of_drop[None]).to(self.station.device)

    def _of_drop(self, by_site: Tensor) -> Tensor:
        """The inverse of `_by_site`, which gives numbers for booleans."""
        values = by_site.cpu()
        return self.layout.users_by_drop(values.long() if values.dtype == torch.bool else values)[0]


def _rounded_up(number: float) -> int:
    """The next of 1, 2, 5, 10, 20, 50 and so on, so that the drops of a run mostly give the same advice."""
    decade = 10 ** math.floor(math.log10(number))
    return next(step * decade for step in (1, 2, 5, 10) if step * decade >= number)
