"""Simulates one method in a cell slot by slot, scores it on the true channels, and computes the cell's metrics."""

import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import torch
from einops import rearrange
from jaxtyping import Bool, Float, Int
from torch import Tensor

from precoders.base.batching import map_tensors
from precoders.base.linalg import clamp_positive, orthonormal
from precoders.cell.interference_feedback import InterferenceFeedback
from precoders.cell.link_adaptation import Delivery, LinkAdaptation
from precoders.cell.mcs import SINR
from precoders.cell.pool import OtherSites, PerUser, Pool
from precoders.cell.pool_estimates import PoolEstimates
from precoders.cell.retransmissions import UserMask
from precoders.cell.schedulers import Served
from precoders.cell.slot_channels import RxCovariance, SlotChannels
from precoders.cell.soundings import Soundings
from precoders.cell.station_controller import StationController
from precoders.methods.base import is_digital
from precoders.metrics.declaration import Derived, Metric
from precoders.metrics.probe import Measurement, Trial
from precoders.metrics.standard import ENERGY_EFFICIENCY, NET_RATE, POWER_W, SUM_RATE, TIME_MS
from precoders.scenario import Scene
from precoders.signals.estimate import Estimate
from precoders.signals.power_consumption import PowerModel
from precoders.signals.precoding import Precoding
from precoders.signals.user_selection import gather_users
from precoders.solver.objective import LEAST_RATE
from precoders.solver.problem import Problem
from precoders.solver.station_axes import of_all_stations

_NO_BLOCK = "no block was sent in the others"  # why a drop may lack a block error rate

THROUGHPUT_MBPS = Metric(
    "throughput_mbps",
    "Throughput of a station",
    "Mbit/s",
    higher_is_better=True,
    detail_position=10,
    meaning="The net rate of one station times the bandwidth.",
)
USER_RATE = Metric(
    "user_rate",
    "A user's rate",
    "bit/s/Hz",
    higher_is_better=True,
    always_defined=True,
    percentiles={5: Derived("5th-percentile rate", "edge_rate", meaning="The net rate that 95% of the users exceed.")},
    meaning="Each user's net rate over a drop.",
)
USER_MBPS = Metric(
    "user_mbps",
    "A user's rate",
    "Mbit/s",
    higher_is_better=True,
    percentiles={
        5: Derived(
            "5th-percentile rate",
            "edge_mbps",
            detail_position=20,
            meaning="The throughput that 95% of the users exceed.",
        )
    },
    meaning="Each user's net rate times the bandwidth.",
)
GEOMETRIC_MEAN_RATE = Metric(
    "geometric_mean_rate",
    "Geometric mean rate",
    "bit/s/Hz",
    "geometric",
    higher_is_better=True,
    paired=Derived(
        "Ratio of the geometric means",
        "geometric_mean_ratio",
        meaning="The geometric mean rate over that of the reference method, in the same drops.",
    ),
    meaning="The geometric mean of the users' net rates, each counted as at least 0.001.",
)
MBIT_PER_JOULE = Metric(
    "mbit_per_joule",
    "Efficiency",
    "Mbit/J",
    higher_is_better=True,
    detail_position=30,
    meaning="A station's throughput over the power that it consumes, as the mean of each drop's ratio.",
)
UNSERVED_SHARE = Metric(
    "unserved_share",
    "Share of users without rate",
    higher_is_better=False,
    detail_position=40,
    meaning="The share of users whose net rate is under 0.001 bit/s/Hz.",
)
SCHEDULED_USERS = Metric(
    "scheduled_users",
    "Users of a station in a slot",
    detail_position=50,
    meaning="The mean number of users that a station serves in a slot.",
)
# The link adaptation steers these two error rates towards a target, so neither higher nor lower is better.
BLOCK_ERROR_RATE = Metric(
    "block_error_rate",
    "Block error rate",
    detail_position=60,
    why_undefined=_NO_BLOCK,
    meaning="The share of blocks that are lost in their first transmission.",
)
SETTLED_BLOCK_ERROR_RATE = Metric(
    "settled_block_error_rate",
    "Block error rate, second half",
    detail_position=70,
    why_undefined=_NO_BLOCK,
    meaning="The block error rate in the second half of the slots, when the link adaptation has settled.",
)
RESIDUAL_BLOCK_ERROR_RATE = Metric(
    "residual_block_error_rate",
    "Share of blocks given up",
    higher_is_better=False,
    number_format="z.3f",
    detail_position=75,
    why_undefined=_NO_BLOCK,
    meaning="The share of blocks that are still lost after their last transmission.",
)
MEAN_RANK = Metric(
    "mean_rank",
    "Mean rank",
    detail_position=55,
    why_undefined=_NO_BLOCK,
    meaning="The mean number of streams of a served user.",
)


class RunningMeans:
    """The mean of each measured metric over all stations and slots so far, with one mean for each drop.

    A station that serves fewer users than it could is left out in that slot, because a probe would take its empty
    places (the unfilled positions of its schedule) for users. NaN values are left out too.
    """

    def __init__(self, drops: int) -> None:
        self.drops = drops
        self.sums: dict[str, tuple[Measurement, Tensor]] = {}  # by metric: the sum, and the number of its terms

    def add(self, measurements: Iterable[Measurement], is_full: Bool[Tensor, " stations*drops"]) -> None:
        """Add the measurements of one slot.

        Args:
            measurements: Values with one batch entry for each station of each drop, in the order `(station drop)`.
            is_full: For each such entry, whether the station serves as many users as it can. Only those entries count.
        """
        for item in measurements:
            values = item.values.double().reshape(len(is_full), -1)
            is_counted = is_full[:, None].to(values.device) & ~values.isnan()
            total, count = (x.unflatten(0, (-1, self.drops)).sum(0) for x in (values.where(is_counted, 0), is_counted))
            if item.metric in self.sums:
                earlier_sum, earlier_count = self.sums[item.metric]
                total, count = total + earlier_sum.values, count + earlier_count
            self.sums[item.metric] = replace(item, values=total), count

    def measurements(self) -> Iterator[Measurement]:
        """Each metric's mean in each drop, which is NaN for a drop in which no value has counted."""
        return (replace(item, values=item.values / count) for item, count in self.sums.values())


@dataclass(frozen=True)
class SimulationParts:
    """What the simulation of one precoding method in a cell is made of.

    Attributes:
        stations: Schedules the users and designs the precoders.
        estimates: The estimated channels of all users. The caller updates them before each slot.
        adaptation: The link adaptation; `None` for Shannon's rates.
        channels: The true channels of the first slot.
        interference_feedback: The users' reports of the interference from other sites; `None` at a single site.
        neighbour_price: A factor on the penalty for leakage to the users of other sites.
        power_model: Gives the power that a station consumes.
        trial: Scores each station's transmission as a single link. It takes the scene, the precoders, the noise
            variance and the covariance of the other stations' interference.
        run_probes: Returns the further metrics that the run's probes measure, for a trial and the number of its slot.
        usable_share: Takes whether the method has refining slots, and returns the share of time and band that carries
            data. That scales all delivered rates, but not `sum_rate`.
        device: Where the scheduler and the method compute.
    """

    stations: StationController
    estimates: PoolEstimates
    adaptation: LinkAdaptation | None
    channels: SlotChannels
    interference_feedback: InterferenceFeedback | None
    neighbour_price: float
    power_model: PowerModel
    trial: Callable[[Scene, Precoding, float, Tensor], Trial]
    run_probes: Callable[[Trial, int], Iterable[Measurement]]
    usable_share: Callable[[bool], float]
    device: torch.device | str


class CellSimulation:
    """The simulation of one precoding method in a cell: it serves each slot, scores it, and accumulates the metrics.

    It keeps only sums, so its memory does not grow with the number of slots.
    """

    def __init__(self, parts: SimulationParts) -> None:
        channels = parts.channels
        self.stations = parts.stations
        self.system = parts.stations.system
        self.estimates = parts.estimates
        self.adaptation = parts.adaptation
        self.layout = channels.layout
        self.station = station = channels.layout.station.to(parts.device)
        self.neighbour_price = parts.neighbour_price
        self.interference_feedback = parts.interference_feedback
        self.pilot_powers = channels.layout.users_by_site(channels.pilot_powers)
        self.power_model = parts.power_model
        self.trial = parts.trial
        self.run_probes = parts.run_probes
        self._usable_share = parts.usable_share
        self.delivered = torch.zeros_like(station, dtype=torch.float64)
        self.turns = torch.zeros_like(station)
        self.seconds = 0.0
        self.start_scoring()

    def start_scoring(self) -> None:
        """Restart the metrics from the next slot on, as after a warm-up.

        The scheduler and the link adaptation keep their state from the earlier slots.
        """
        self.sums: dict[str, Tensor] = defaultdict(lambda: self.delivered.new_zeros(len(self.station)))
        self.means = RunningMeans(self.layout.drops)
        self.unscored_slots = self.stations.slots
        self.unscored_rates = self.delivered.clone()
        self.unscored_turns = self.turns.clone()

    @property
    def scored_slots(self) -> int:
        """The number of slots so far that count for the metrics."""
        return self.stations.slots - self.unscored_slots

    @property
    def usable_share(self) -> float:
        """The share of time and band that carries data."""
        return self._usable_share(self.stations.has_refined)

    def step(
        self, channels: SlotChannels, soundings: Soundings, decoding_draws: PerUser, has_settled: bool
    ) -> tuple[Served, Precoding]:
        """Serve one slot: schedule, design the precoders, transmit on the true channels, and add to the metrics.

        Args:
            channels: The true channels of this slot.
            soundings: The channel measurements, already advanced to this slot.
            decoding_draws: A uniform draw from 0 to 1 for each user, which decides whether its block is lost.
            has_settled: Whether the slot counts for `settled_block_error_rate`, as the second half of the slots does.

        Returns:
            The served users and the precoders, as `[drops, stations, ...]` over the whole network.
        """
        begun = time.perf_counter()
        pool = self._pool(soundings)
        in_pool, problem, precoding = self.stations.step(pool, self.estimates, soundings)
        refined, precoding = self.stations.refined(pool, in_pool, problem, precoding, soundings)
        self.seconds += time.perf_counter() - begun
        served = pool.indices_in_site(in_pool)
        errors = soundings.uplink.errors
        true_channel, from_others = self._transmit(
            channels, served, problem.split_design(precoding).with_errors(errors)
        )
        true_channel, from_others = problem.joined(true_channel), problem.joined(from_others)
        assert problem.observation is not None
        with_estimate = replace(precoding, estimate=self._own_estimate(pool, in_pool, problem))
        scene = Scene(
            problem.observation, true_channel, true_channel[:, None], errors=map_tensors(problem.joined, errors)
        )
        trial = self.trial(scene, with_estimate, 1.0, from_others)
        if served.shape[-1] == self.system.num_users:  # with fewer places, no station is full
            self.means.add(self.run_probes(trial, self.stations.slots), (served >= 0).all(-1).T.flatten())
        rates = self._by_user(of_all_stations(problem.split(trial.downlink.rates()), -1), served)
        self.sums["sum_rate"] += rates.sum(-1)
        self.sums["power_w"] += problem.split(self._watts(precoding, served)).sum(0)
        is_served = self._by_user(torch.ones_like(served.flatten(1)), served)
        if self.adaptation is None:
            delivery = Delivery.without_errors(rates)
        else:
            expected = self._streams_by_user(self._expected_sinr(refined, precoding), served)
            true = self._streams_by_user(of_all_stations(problem.split(trial.downlink.sinr()), -1), served)
            draws, slot = self.layout.users_by_site(decoding_draws), self.stations.slots - 1
            delivery = self.adaptation.deliver(expected, true, is_served > 0, draws, self._is_barred(pool), slot)
            self._count_blocks(delivery, has_settled)
        if problem.ranks is not None:
            self.sums["streams"] += problem.ranks.flatten(1).sum(-1)
        self.delivered += self._received_rates(delivery, is_served > 0)
        self.turns += is_served
        return self._as_saved(served, problem.split_design(replace(precoding, combiner=None, stats={})))

    def _watts(self, precoding: Precoding, served: Served) -> Float[Tensor, " stations*drops"]:
        """The power that each station consumes in this slot."""
        return self.power_model.consumption(precoding, self.system.band)

    def _is_barred(self, pool: Pool) -> UserMask:
        """Whether the scheduler had to skip each user, because its SINR is too low for the lowest scheme."""
        return ~pool.candidates.any(1)

    def _received_rates(self, delivery: Delivery, is_served: UserMask) -> PerUser:
        """The rate of the data that each user receives in this slot."""
        return delivery.rates

    def _as_saved(self, served: Served, precoding: Precoding) -> tuple[Served, Precoding]:
        """A site's schedule and its precoders `[stations, batch, ...]`, as the network's `[drops, stations, ...]`."""
        by_drop = map_tensors(lambda values: self.layout.stations_by_drop(values.transpose(0, 1)), precoding)
        return self.layout.served_by_drop(served.cpu()), by_drop

    def _transmit(self, channels: SlotChannels, served: Served, radiated: Precoding) -> tuple[Tensor, Tensor]:
        """The served users' true channels, and the covariance of their interference from all other stations and sites.

        In a network, this also updates every user's report of the interference from other sites.
        """
        true_channel, from_others = channels.channels_and_interference(served, radiated)
        if self.interference_feedback is None:
            return true_channel, from_others
        from_other_sites = channels.from_other_sites(radiated)
        self.interference_feedback.add(self._reported_levels(from_other_sites, served))
        return true_channel, from_others + gather_users(from_other_sites[:, None], served, -3).transpose(0, 1)

    def _reported_levels(self, interference: RxCovariance, served: Served) -> PerUser:
        """The interference-to-noise ratio from other sites that each user reports for this slot."""
        assert self.interference_feedback is not None
        return self.interference_feedback.levels_of(interference)

    def _own_estimate(self, pool: Pool, served: Served, problem: Problem) -> Estimate:
        """Each station's estimate of its served users, on the scale of the true channel, for the probes."""
        estimate = problem.own
        if pool.other_sites is not None:
            estimate = estimate.scaled(self.system.band.shared(1 / pool.noise_shares(served).transpose(0, 1), -2))
        return map_tensors(problem.joined, estimate)

    def measurements(self) -> Iterator[Measurement]:
        """The cell's metrics for each drop, as means over the scored slots."""
        layout, slots = self.layout, self.scored_slots
        delivered, turns = self.delivered - self.unscored_rates, self.turns - self.unscored_turns
        stations, mhz = layout.levels.shape[1], self.system.bandwidth_hz / 1e6
        # All scored slots may have been idle, so that a sum is missing.
        sums: dict[str, Tensor] = defaultdict(lambda: torch.zeros(layout.drops, dtype=torch.float64))
        sums |= {name: layout.sum_over_sites(values.cpu()) for name, values in self.sums.items()}
        user_rates = layout.users_by_drop(delivered.cpu()) * self.usable_share / slots
        all_turns = layout.sum_over_sites(turns.cpu()).sum(-1)
        net_rate = user_rates.sum(-1) / stations
        power_w = sums["power_w"] / (slots * stations)
        milliseconds = 1e3 * (self.seconds + self.estimates.seconds) / (self.stations.slots * len(net_rate))
        values = {
            SUM_RATE.name: sums["sum_rate"] / (slots * stations),
            NET_RATE.name: net_rate,
            THROUGHPUT_MBPS.name: net_rate * mhz,
            GEOMETRIC_MEAN_RATE.name: user_rates.clamp_min(LEAST_RATE).log().mean(-1).exp(),
            UNSERVED_SHARE.name: (user_rates < LEAST_RATE).double().mean(-1),
            SCHEDULED_USERS.name: all_turns / (slots * stations),
            POWER_W.name: power_w,
            ENERGY_EFFICIENCY.name: net_rate / clamp_positive(power_w),
            MBIT_PER_JOULE.name: net_rate * mhz / clamp_positive(power_w),
            TIME_MS.name: torch.full_like(net_rate, milliseconds),
        }
        if self.adaptation is not None:
            values[BLOCK_ERROR_RATE.name] = sums["failed"] / sums["sent"]
            values[SETTLED_BLOCK_ERROR_RATE.name] = sums["failed_late"] / sums["sent_late"]
        if self.adaptation is not None and self.adaptation.retransmissions is not None:
            values[RESIDUAL_BLOCK_ERROR_RATE.name] = sums["dropped"] / (sums["dropped"] + sums["decoded"])
        if self.stations.adapts_rank:
            values[MEAN_RANK.name] = sums["streams"] / all_turns
        yield from (Measurement(*item) for item in values.items())
        yield from self.means.measurements()
        users = ("user", list(range(user_rates.shape[-1])))
        yield Measurement(USER_RATE.name, user_rates, users)
        yield Measurement(USER_MBPS.name, user_rates * mhz, users)

    def warn(self, soundings: Soundings) -> None:
        """Warn, after the last slot, of users who have had no rate because their estimated channel is zero."""
        pool = self._pool(soundings)
        is_undetected = (pool.gains == 0) & (self.delivered == 0) & (self.station >= 0)
        if is_undetected.any() and pool.links.error_var.any():
            warnings.warn(
                f"the estimator of {self.stations.label} finds no channel for some users, who then get no rate; "
                "estimator=bayes keeps weaker ones",
                stacklevel=1,
            )

    def _pool(self, soundings: Soundings) -> Pool:
        """The scheduler's input for this slot."""
        return self._pool_of(self.estimates.links, soundings, Tensor.clone)

    def _pool_of(self, links: Estimate, soundings: Soundings, of_pool: Callable[[Tensor], Tensor]) -> Pool:
        """The pool of the users in `links`, with any interference reports and limits of the link adaptation.

        `of_pool` copies those users' values out of a tensor with a value for each user of a site.
        """
        like = links.error_var
        pool = Pool(
            self.system,
            links,
            of_pool(self.station),
            of_pool(self.delivered.to(like)),
            of_pool(self.turns),
            due_ranks=map_tensors(of_pool, self._due_ranks()),
            chains=None if is_digital(self.stations.method) else self.system.num_rf,
        )
        if self.interference_feedback is not None:
            covariance = soundings.other_sites_covariance(self.estimates.method)
            levels, powers = (of_pool(x.to(like)) for x in (self.interference_feedback.levels, self.pilot_powers))
            others = OtherSites(levels, covariance, powers, self.neighbour_price)
            shares = self.system.band.shared(others.noise_shares[:, None], -2)
            pool = replace(pool, links=links.scaled(shares), other_sites=others)
        if self.adaptation is None:
            return pool
        floors, ceilings = (of_pool(limit.to(like)) for limit in self.adaptation.limits())
        return replace(pool, floors=floors, ceilings=ceilings)

    def _due_ranks(self) -> Int[Tensor, "drops users"] | None:
        """The rank of the lost block that each user is due in the next slot, or 0; `None` if none can be due."""
        harq = None if self.adaptation is None else self.adaptation.retransmissions
        ranks = None if harq is None else harq.due_ranks(self.stations.slots)
        return None if ranks is None else ranks.to(self.station.device)

    def _expected_sinr(self, problem: Problem, precoding: Precoding) -> Float[Tensor, "drops *band all_streams"]:
        """The SINR that the stations predict for each stream, from the estimates and the precoders of all stations."""
        sent = problem.split_design(precoding)
        if sent.rx_analog is not None:
            problem = problem.behind(self.system.band.shared(orthonormal(of_all_stations(sent.rx_analog, -3)), -4))
        return problem.sinr(sent.matrix, problem.transmitter.distortion(sent.shared_analog, sent.baseband))

    def _streams_by_user(self, sinr: Float[Tensor, "drops *band all_streams"], served: Served) -> SINR:
        """Rearrange the SINRs of the served streams by user of the pool, with zeros for the unserved users."""
        pattern = "drop subcarrier (place stream) -> drop subcarrier stream place"
        by_place = rearrange(self.system.band.with_axis(sinr, -2), pattern, stream=self.system.num_streams)
        return self._by_user(by_place, served).mT

    def _count_blocks(self, delivery: Delivery, has_settled: bool) -> None:
        """Add one slot's sent and lost blocks to the sums. The sums named `_late` count only settled slots."""
        for name, blocks in {"sent": delivery.sent, "failed": delivery.failed}.items():
            self.sums[name] += blocks.sum(-1)
            self.sums[f"{name}_late"] += blocks.sum(-1) * has_settled
        self.sums["decoded"] += delivery.decoded.sum(-1)
        self.sums["dropped"] += delivery.dropped.sum(-1)

    def _by_user(self, values: Tensor, served: Served) -> Tensor:
        """Move values from the positions of the schedule, on the last axis, to the users' indices in the pool.

        The users who are not served get zeros.
        """
        users = self.station.shape[-1]
        index = served.flatten(1).reshape(len(served), *(1,) * (values.ndim - 2), -1).expand_as(values)
        target = torch.where(index < 0, users, index)  # empty positions go to a spare index, which is then cut off
        return values.new_zeros(*values.shape[:-1], users + 1).scatter(-1, target, values)[..., :users]
