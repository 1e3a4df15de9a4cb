"""The decisions of a cell's stations in each slot: scheduling the users, and running one precoding method for them."""

from dataclasses import replace
from functools import cache, partial

import torch
from torch import Tensor, nn

from precoders.base.batching import map_tensors
from precoders.base.errors import InputError
from precoders.cell.busy_stations import BusyStations
from precoders.cell.pool import Pool, Schedule
from precoders.cell.pool_estimates import PoolEstimates
from precoders.cell.rank_adaptation import with_ranks
from precoders.cell.schedulers import Served, checked_schedule, with_waiting_users
from precoders.cell.soundings import Soundings
from precoders.cell.time_sharing import TimeSharing
from precoders.methods.base import Method
from precoders.methods.empty_places import with_fewer_streams
from precoders.methods.fewer_users import for_fewer_users
from precoders.methods.refining_pilots import refined_in_a_cell
from precoders.radio.network import NetworkResponse
from precoders.radio.system import System
from precoders.signals.hardware_check import transmittable
from precoders.signals.precoding import Precoding
from precoders.solver.problem import Problem
from precoders.solver.site_problem import noise_shares, uncoordinated


class StationController:
    """The stations of a cell under one precoding method. In each slot they schedule users and design the precoders.

    Args:
        label: The method's name in the run, for error messages.
        method: Designs the precoders.
        scheduler: Chooses the users of each slot.
        system: The hardware of one station.
        analog_period: The number of slots for which the phase shifters keep their setting.
        adapts_rank: Whether each served user gets a number of streams of its own, up to the system's.

    Attributes:
        slots: The number of slots so far.
        has_refined: Whether those slots had refining pilots, which are received through the chosen F_RF.
    """

    def __init__(
        self,
        label: str,
        method: Method,
        scheduler: nn.Module,
        system: System,
        analog_period: int,
        adapts_rank: bool = False,
    ) -> None:
        self.label = label
        self.method = method
        self.scheduler = scheduler
        self.system = system
        self.analog_period = analog_period
        self.adapts_rank = adapts_rank
        self.slots = 0
        self.has_refined = False
        self._plan: TimeSharing | None = None  # for a method that plans its phase shifters in advance
        self._last_analog_design: Precoding | None = None  # the last design that set the phase shifters
        self._for_users = cache(partial(for_fewer_users, method))

    def step(self, pool: Pool, estimates: PoolEstimates, soundings: Soundings) -> tuple[Served, Problem, Precoding]:
        """Schedule the users of the next slot, and design the precoders for them.

        Returns:
            The served users, their precoding problem, and the precoders. The precoders have the stations and the drops
            as one batch axis `(station drop)`, as `Problem.joined` gives it. Under traffic, all three may have fewer
            places than the system.
        """
        held = self._held_design(pool, estimates)
        seen = pool if held is None else pool.behind(self._response(held, len(pool.station)))
        schedule = self._completed(self._schedule(seen), seen)
        method = self._for_users(schedule.served.shape[-1])
        has_traffic = pool.queued_bits is not None
        problem = replace(pool.slot(schedule), has_adapted_ranks=self.adapts_rank, may_stop_early=has_traffic)
        shares = noise_shares(problem).transpose(0, 1) * pool.noise_shares(schedule.served)
        observation = soundings.served_observation(method, pool.indices_in_site(schedule.served), shares)
        by_station = map_tensors(lambda values: _stations_first(values, len(schedule.served)), observation)
        problem = replace(problem, observation=by_station, held=held and problem.split_design(held))
        if not has_traffic or held is not None:
            precoding = self._solved(method, problem)
        else:
            busy = BusyStations.of(schedule.served)
            precoding = busy.spread(self._solved(method, busy.cut(problem)))
        if held is None:
            self._last_analog_design = precoding
        elif precoding.analog is None or held.analog is None or not torch.equal(precoding.analog, held.analog):
            raise InputError(
                f"method {self.label} changed an F_RF that was held; "
                "where problem.held is set, let its solve return super().solve(problem)"
            )
        self.slots += 1
        return schedule.served, problem, precoding

    def refined(
        self, pool: Pool, served: Served, problem: Problem, precoding: Precoding, soundings: Soundings
    ) -> tuple[Problem, Precoding]:
        """Measure the served users again through the chosen F_RF, and design a new baseband precoder for them.

        Returns:
            The problem with the refined estimates, and the new precoders. Both are returned unchanged if the CSI has no
            refining slots, or if the method is digital.
        """
        if soundings.refining_signal is None or precoding.analog is None:
            return problem, precoding
        signal, colour = soundings.refining_signal_of(pool.indices_in_site(served), pool.noise_shares(served))
        self.has_refined = True
        method = self._for_users(served.shape[-1])
        problem, precoding = refined_in_a_cell(method, problem, precoding, signal, soundings.uplink.errors, colour)
        return problem, self._checked(method, problem, precoding)

    def _completed(self, schedule: Schedule, pool: Pool) -> Schedule:
        """A scheduler's choice, with any retransmissions and ranks, and under traffic without its needless places."""
        if schedule.ranks is not None and not self.adapts_rank:
            raise InputError(f"the scheduler of {self.label} returned ranks; set study.adapt_rank=true")
        if pool.queued_bits is not None or pool.due_ranks is not None or self.adapts_rank:
            schedule = with_waiting_users(schedule, pool)
        if pool.queued_bits is not None:
            most_users = max(1, int((schedule.served >= 0).sum(-1).max()))
            schedule = replace(schedule, served=schedule.served[..., : self._for_users(most_users).system.num_users])
        if self.adapts_rank:
            return with_ranks(schedule, pool)
        if pool.queued_bits is not None:
            return replace(schedule, ranks=torch.full_like(pool.station, self.system.num_streams))
        return schedule

    def _solved(self, method: Method, problem: Problem) -> Precoding:
        """Run the method on a problem, and return its precoders with the batch axis `(station drop)`."""
        problem = problem if method.coordinate else uncoordinated(problem)
        solved = method.solve(problem) if method.writes_solve else Method.solve(method, problem)
        return self._checked(
            method, problem, problem.joined_design(solved) if isinstance(solved, Precoding) else solved
        )

    def _checked(self, method: Method, problem: Problem, precoding: Precoding) -> Precoding:
        """A method's design within the users' ranks, after a check that the hardware can transmit it."""
        system = self.system if method is self.method else method.system
        batch = problem.links.matrix.shape[:2].numel()
        precoding = transmittable(system, self.label, precoding, batch).as_sent()
        if problem.ranks is None:
            return precoding
        baseband = problem.joined(problem.within_ranks(problem.split(precoding.baseband)))
        return with_fewer_streams(precoding, baseband).on(system)

    def _response(self, held: Precoding, drops: int) -> NetworkResponse:
        """The analog network's response in the `held` design, with the batch axes `[drops, stations]` of a pool."""
        by_drop = map_tensors(lambda values: values.unflatten(0, (-1, drops)).transpose(0, 1), held)
        assert by_drop.analog is not None
        return self.system.network.response(by_drop.analog, by_drop.delays)

    def _schedule(self, pool: Pool) -> Schedule:
        """Run the scheduler on a copy of the pool, and check its result."""
        # The copy keeps a scheduler from changing the estimates that the next method receives.
        pool_copy = replace(pool, links=map_tensors(Tensor.clone, replace(pool.links, error_covariance=None)))
        pool_copy = replace(pool_copy, other_sites=map_tensors(Tensor.clone, pool.other_sites))
        return checked_schedule(self.label, self.scheduler(pool_copy), pool)

    def _held_design(self, pool: Pool, estimates: PoolEstimates) -> Precoding | None:
        """A design whose F_RF is fixed for this slot before the users are chosen, or `None` if the method is free.

        F_RF is fixed within an analog period, and in every slot for a method that plans a time sharing.
        """
        if (
            self.slots % self.analog_period
            and self._last_analog_design is not None
            and self._last_analog_design.analog is not None
        ):
            return self._last_analog_design
        if self.method.time_sharing is None:
            return None
        if self._plan is None or self._plan.slots_left <= 0:
            statistics = estimates.statistics
            if pool.other_sites is not None:
                statistics = statistics * pool.other_sites.noise_shares[:, None, :, None, None]
            self._plan = self.method.time_sharing(pool, statistics, self._schedule)
        analog = self._plan.take(self.analog_period).transpose(0, 1).flatten(0, 1)
        shape = (len(analog), *self.system.band.shape, analog.shape[-1], self.system.total_streams)
        self._last_analog_design = Precoding(analog.new_zeros(shape), analog).on(self.system)
        return self._last_analog_design


def _stations_first(values: Tensor, drops: int) -> Tensor:
    """Reorder the first axis of `values` from `(drop station)` to `(station drop)`."""
    return values.unflatten(0, (drops, -1)).transpose(0, 1).flatten(0, 1)
