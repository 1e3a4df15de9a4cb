"""The study of a cell or a network, in which stations schedule and serve a pool of users over many slots."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Literal

from torch import nn

from precoders.base.errors import InputError, require
from precoders.base.introspection import is_ours, with_defaults_of
from precoders.base.setting import PositiveInt, Setting, checks_settings
from precoders.base.setting_conditions import HYBRID_METHOD, TRAFFIC, Need
from precoders.cell.drops import drop_source
from precoders.cell.mcs import MCSTable
from precoders.channels.base import Channel
from precoders.channels.mismatch import NoMismatch
from precoders.csi.base import CSI
from precoders.csi.file import FileCSI
from precoders.methods.base import Bound, Method, is_digital, objective_of
from precoders.studies.base import MemoryLimits, Study, Timing, no_time_for_data
from precoders.studies.cell_drops import FullBufferDrops, TrafficDrop
from precoders.studies.cell_memory import CellMemory
from precoders.studies.own_draws import ReproducibleDraws
from precoders.studies.series import Series
from precoders.studies.setup import SaveTensors, Setup, series

# The conditions under which the study's settings have an effect. A run warns of a setting whose condition is not met.
_PILOTS = Need(lambda run: run.study.soundings_take_time, "without csi=pilots", "set that too")
_SEVERAL_SOUNDINGS = Need(
    lambda run: run.study.all_slots > run.study.sounding_period,
    "with a single sounding",
    "raise study.num_slots above study.sounding_period",
)
_LINK_ADAPTATION = Need(lambda run: run["study.mcs_table"], "without study.mcs_table", "set that too")
_SEVERAL_SITES = Need(
    lambda run: run.study.site.num_sites > 1, "at one site", "set study.num_sites or study.stations_per_site"
)
_SEES_OTHER_SITES = Need(
    lambda run: run.csi.sees_other_sites, "with feedback, which does not show the other sites' users"
)
_RETRANSMISSIONS = Need(
    lambda run: run["study.max_transmissions"] > 1, "with one transmission", "raise study.max_transmissions"
)
_SEVERAL_STREAMS = Need(
    lambda run: run.system.num_streams > 1, "with one stream for each user", "raise system.num_streams"
)


class CellStudy(Study):
    """A system-level study, in which one or more stations schedule and serve a pool of users over many slots.

    A realisation is one drop, a random placement of the users. All methods go through its slots together, on the same
    channels and the same soundings (measurements of the channels). Each user belongs to the station that is strongest
    in the first slot, and receives the signals of all stations. The sites of a network are computed as one batch, so a
    network's drops are taken one at a time. So are the drops under traffic.

    Args:
        setup: The scenario, the methods and the other settings of the run.
        num_slots: The number of scored slots in a drop.
        num_sectors: The number of stations at a mast, 1 or 3; `None` for one, for three in a network, or for all
            stations of a file.
        pool_size: The number of users of all stations together; `None` for twice as many as the stations serve at once,
            or for all users of a file's drop.
        sounding_period: The number of slots from one sounding with pilots to the next.
        average_pilots: Whether a sounding is averaged with earlier ones, as far as the user's motion allows.
        analog_period: The number of slots for which the phase shifters keep their setting.
        mcs_table: The table of modulation and coding schemes in TS 38.214 for link adaptation; `None` for Shannon's
            rates.
        bler_target: The block error rate at which the link adaptation aims.
        resource_elements: The number of symbols of one stream in a transport block that uses all subcarriers. It sets
            the length of the code, and not the throughput.
        num_sites: The number of sites: 1, or with UMa or UMi 7 or 19, which have wrap-around.
        stations_per_site: How many consecutive stations share their estimates; `None` for the sectors of a mast, or for
            all stations of a file.
        neighbour_price: A factor on the penalty for a station's leakage to the users of other sites; 0 for no penalty.
        idle_share: The share of time and band that carries no data.
        warm_up_slots: Slots that run before the `num_slots` and are neither scored nor saved. The link adaptation, the
            scheduler and the estimates settle in them.
        slot_ms: Under traffic, the length of a slot; `None` for the channel's `step_ms`, or 1 if it has none.
        fairness_slots: Under traffic, the time constant with which a scheduler forgets the service that a user has had.
        max_transmissions: How often a block is sent at most, including the first time.
        harq_delay_slots: The number of slots from a lost block's transmission to its next one.
        adapt_rank: Whether each served user gets from 1 to `system.num_streams` streams, as its channel and the
            station's chains allow.
        report_period: The number of slots between a user's reports of the interference from other sites. A report then
            has the interference of a single slot, and arrives `csi.lag` slots later. With `None`, the stations have a
            mean over about five slots, which is brought up to date in every slot.
    """

    in_cell = True
    measures_rate_outage = False

    @checks_settings
    def __init__(
        self,
        setup: Setup,
        num_slots: PositiveInt = 40,
        num_sectors: int | None = None,
        pool_size: Annotated[int | None, Setting("Users in the pool", ge=1)] = None,
        sounding_period: Annotated[int, Setting("Sounding period (slots)", ge=1, needs=[_PILOTS])] = 5,
        average_pilots: Annotated[bool, Setting(needs=[_PILOTS, _SEVERAL_SOUNDINGS])] = True,
        analog_period: Annotated[int, Setting("Analog period (slots)", ge=1, needs=[HYBRID_METHOD])] = 1,
        mcs_table: Annotated[Literal[1, 2] | None, Setting("MCS table")] = None,
        bler_target: Annotated[float, Setting(gt=0, lt=1, needs=[_LINK_ADAPTATION])] = 0.1,
        resource_elements: Annotated[int, Setting(ge=96, le=50000, needs=[_LINK_ADAPTATION])] = 576,
        num_sites: Annotated[int, Setting(earlier=1)] = 1,
        stations_per_site: Annotated[int | None, Setting(earlier=None)] = None,
        neighbour_price: Annotated[
            float, Setting(ge=0, le=100, earlier=1.0, needs=[_SEVERAL_SITES, _SEES_OTHER_SITES])
        ] = 1.0,
        idle_share: Annotated[float, Setting(ge=0, lt=1, expected="a share from 0 to below 1", earlier=0.0)] = 0.0,
        warm_up_slots: Annotated[int, Setting(ge=0, earlier=0)] = 0,
        slot_ms: Annotated[float | None, Setting("Slot (ms)", gt=0, le=1e6, earlier=None, needs=[TRAFFIC])] = None,
        fairness_slots: Annotated[int, Setting(ge=1, earlier=30, needs=[TRAFFIC])] = 30,
        max_transmissions: Annotated[int, Setting("Transmissions of a block", ge=1, le=64, earlier=1)] = 1,
        harq_delay_slots: Annotated[
            int, Setting("HARQ delay (slots)", ge=1, le=256, earlier=8, needs=[_RETRANSMISSIONS])
        ] = 8,
        adapt_rank: Annotated[bool, Setting("Rank adaptation", earlier=False, needs=[_SEVERAL_STREAMS])] = False,
        report_period: Annotated[
            int | None, Setting("Report period (slots)", ge=1, earlier=None, needs=[_SEVERAL_SITES])
        ] = None,
    ) -> None:
        super().__init__(setup)
        scenario = setup.scenario
        self.num_slots = num_slots
        self.warm_up_slots = warm_up_slots
        self.system = scenario.system
        self.site = drop_source(
            scenario.channel, scenario.mismatch, num_sectors, pool_size, self.all_slots, num_sites, stations_per_site
        )
        self.neighbour_price = neighbour_price
        self.report_period = report_period
        self.idle_share = idle_share
        self.sounding_period = sounding_period
        self.average_pilots = average_pilots
        self.analog_period = analog_period
        self.schemes = None
        if mcs_table is not None:
            self.schemes = MCSTable(mcs_table, bler_target, resource_elements, self.system.num_streams)
        elif max_transmissions > 1:
            raise InputError(
                "Shannon's rates lose no blocks; add study.mcs_table=2, or leave out study.max_transmissions"
            )
        self.max_transmissions = max_transmissions
        self.harq_delay_slots = harq_delay_slots
        self.adapt_rank = adapt_rank
        if adapt_rank:
            _check_rank_adaptation(setup)
        self.slot_ms = _slot_ms(scenario.channel, slot_ms)
        self.fairness_slots = fairness_slots
        if setup.traffic is not None:
            require(self.system.bandwidth_hz > 0, "system.bandwidth_hz", 0, "positive under traffic")
        self.draws = ReproducibleDraws(setup, 1, in_groups=self.site.num_sites > 1 or setup.traffic is not None)

    @classmethod
    def pilot_senders(
        cls,
        channel: Channel,
        num_sectors: int | None = None,
        pool_size: int | None = None,
        num_sites: int = 1,
        stations_per_site: int | None = None,
    ) -> float:
        """The mean number of users of a site, since all of them send their pilots at once.

        The result is at least 1. A smaller `pool_size` is refused later, when the study is built.
        """
        site = drop_source(channel, NoMismatch(), num_sectors, pool_size, 1, num_sites, stations_per_site)
        return max(site.users_per_site, 1)

    @classmethod
    def slots_in(cls, config: Mapping[str, Any]) -> int:
        counts = (config.get("num_slots"), config.get("warm_up_slots"))
        return sum(count for count in counts if type(count) is int)

    @classmethod
    def shares_chains(cls, config: Mapping[str, Any]) -> bool:
        return config.get("adapt_rank") is True

    @classmethod
    def check_csi(cls, csi: CSI) -> None:
        if isinstance(csi, FileCSI):
            raise InputError("a cell takes no estimates from a file; use csi=pilots, noisy or perfect")

    @classmethod
    def check_method(cls, label: str, method: nn.Module, config: Mapping[str, Any]) -> None:
        if isinstance(method, Bound):
            raise InputError(f"method {label} is a bound, and a cell needs a precoder; leave it out")
        if objective := objective_of(method):
            objective.refuse_in_cell(label)
        has_fair_objective = config.get("objective") in ("proportional_fair", "max_min")
        weighs_users = has_fair_objective or config.get("user_weights") is not None
        if weighs_users and is_ours(config.get("_target_", "")):
            raise InputError(
                f"in a cell the scheduler weighs the users of {label}; leave out user_weights and objective"
            )

    @property
    def timing(self) -> Timing:
        csi = self.setup.scenario.csi
        time_passes = self.all_slots > 1
        csi_ages = time_passes and (bool(csi.lag) or self.slots_between_soundings > 1)
        predicts = csi_ages and csi.history > 1 and self.all_slots > self.slots_between_soundings
        return Timing(time_passes, csi_ages, predicts)

    def chunk_size(self, limits: MemoryLimits) -> int:
        return CellMemory(
            self.setup, self.site, self.all_slots, self.num_slots, self.slots_between_soundings
        ).chunk_size(limits)

    def check_pilot_time(self) -> None:
        """Refuse a cell whose pilots leave no time for data, since all its users' rates are net of that time."""
        csi = self.setup.scenario.csi
        share = self.overhead + (self.refining_overhead if self.setup.has_hybrid_method else 0)
        if share >= 1:
            remedy = "raise study.sounding_period or csi.coherence"
            remedy += "" if csi.is_feedback else ", or lower study.pool_size or csi.num_slots"
            raise InputError(no_time_for_data(csi, round(self.site.users_per_site), share, remedy))

    def check_fairness(self, methods: Mapping[str, nn.Module]) -> None:
        """Warn if refining slots give the hybrid methods fresher CSI than the digital methods have."""
        digital = [label for label, method in methods.items() if is_digital(method)]
        if digital and self.setup.scenario.csi.refine_slots and self.site.moves and self.timing.csi_ages:
            warnings.warn(
                f"a cell's refining slots show the present channel to the hybrid methods, but not to {digital[0]}; for "
                "equally fresh CSI, set study.sounding_period=1 and no csi.lag",
                stacklevel=1,
            )

    def notes_on(self, method: nn.Module) -> list[str]:
        return ["uncoordinated"] if with_defaults_of(Method, method).coordinate is False else []

    @property
    def soundings_take_time(self) -> bool:
        """Whether measuring the channel costs channel uses, as pilots do."""
        return self.setup.scenario.csi.channel_uses(self.system.num_rx) > 0

    @property
    def slots_between_soundings(self) -> int:
        """The actual number of slots from one sounding to the next, which CSI that costs no time sets itself."""
        return self.sounding_period if self.soundings_take_time else self.setup.scenario.csi.period_slots

    @property
    def all_slots(self) -> int:
        """The number of slots in a drop, including the warm-up."""
        return self.warm_up_slots + self.num_slots

    @property
    def overhead(self) -> float:
        """The share of the time that the pilots take, where each slot has `csi.coherence` channel uses.

        The warm-up is counted too, so that scored slots between two soundings do not get their pilots for free.
        """
        csi = self.setup.scenario.csi
        soundings = math.ceil(self.all_slots / self.sounding_period)
        uses = soundings * csi.channel_uses(round(self.site.users_per_site * self.system.num_rx))
        return uses / (self.all_slots * csi.coherence)

    @property
    def refining_overhead(self) -> float:
        """The further share of the time that refining slots take, in which served users send pilots through F_RF.

        Only hybrid methods take them.
        """
        csi = self.setup.scenario.csi
        return csi.refining_uses(round(self.refining_senders * self.system.num_rx)) / csi.coherence

    def usable_share(self, refines: bool) -> float:
        """The share of time and band that carries data, for a method that `refines` with further pilots or not."""
        return (1 - (self.overhead + self.refining_overhead * refines)) * (1 - self.idle_share)

    @property
    def refining_senders(self) -> float:
        """The number of a site's users who send in a refining slot: as many as its stations can serve at once."""
        return min(self.site.users_per_site, self.site.stations_per_site * self.system.num_users)

    def describe(self) -> str:
        """A line for the terminal with the numbers of sites, stations, users and slots, and the pilots' overhead."""
        site = self.site
        sites = f"{site.num_sites} sites of " if site.num_sites > 1 else ""
        stations = f"{sites}{site.stations_per_site} station(s)"
        text = f"Cell: {stations}, {site.num_users:,} users, {self.num_slots:,} slots a drop"
        text += f" after {self.warm_up_slots:,} of warm-up" if self.warm_up_slots else ""
        if self.setup.traffic is not None:
            text += f", which is {self.num_slots * self.slot_ms / 1000:g} s of traffic"
        text += f"; pilots take {self.overhead:.1%} of the time" if self.overhead else ""
        return text + (f", and the refining slots {self.refining_overhead:.1%}" if self.refining_overhead else "")

    def run(self, start: int, stop: int, save: SaveTensors) -> Iterator[Series]:
        """Simulate drops `start … stop − 1`, and yield every method's metrics at each SNR."""
        yield from self.draws.measure_chunk(self._series, range(start, stop), save)

    def _series(self, numbers: range, save: SaveTensors) -> Iterator[Series]:
        simulation_kind = FullBufferDrops if self.setup.traffic is None else TrafficDrop
        for snr_db in self.setup.snr_db:
            for label, measurement in simulation_kind(self, numbers, snr_db).measure(save):
                yield series(label, {"snr_db": snr_db}, numbers.start, measurement)


def _slot_ms(channel: Channel, wanted: float | None) -> float:
    """The length of a slot. A slot is one time step of the channel, so a moving channel's `step_ms` has to agree."""
    step_ms = with_defaults_of(Channel, channel).step_ms
    if wanted is not None and step_ms not in (None, wanted) and channel.moves:
        raise InputError(f"a slot is one step of the channel; set channel.step_ms={wanted:g} in place of study.slot_ms")
    return wanted or step_ms or 1.0


def _check_rank_adaptation(setup: Setup) -> None:
    """Refuse what fixes the streams of each user in advance."""
    system = setup.scenario.system
    obstacles = {
        "system.num_rx_rf": system.num_rx_rf is not None,
        "receiver=designed": setup.designed,
    }
    for setting, is_set in obstacles.items():
        if is_set:
            raise InputError(
                f"study.adapt_rank needs users who combine all their antennas by MMSE; leave out {setting}"
            )
