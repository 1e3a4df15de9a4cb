"""Taking all methods of a cell study through the slots of some drops, with full buffers or under traffic."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from precoders.base.batching import map_tensors
from precoders.base.random_streams import CellStep, CellStream
from precoders.base.randomness import uniform
from precoders.cell.drops import cell_stream
from precoders.cell.geometry import geometry
from precoders.cell.interference_feedback import InterferenceFeedback
from precoders.cell.link_adaptation import LinkAdaptation
from precoders.cell.pool import PerUser
from precoders.cell.pool_estimates import PoolEstimates, SoundedEstimates
from precoders.cell.queues import Queues
from precoders.cell.retransmissions import Retransmissions
from precoders.cell.schedulers import Served
from precoders.cell.simulation import CellSimulation, SimulationParts
from precoders.cell.soundings import Soundings
from precoders.cell.station_controller import StationController
from precoders.cell.traffic import Arrivals
from precoders.cell.traffic_simulation import TrafficSimulation
from precoders.cell.true_channels import TrueChannels
from precoders.methods.base import Method, ModuleAsMethod, sounds_every_antenna
from precoders.metrics.probe import Measurement, Trial, run_probes
from precoders.metrics.standard import FEEDBACK_BITS
from precoders.signals.precoding import Precoding
from precoders.studies.setup import SaveTensors, shifter_errors

if TYPE_CHECKING:
    from precoders.studies.cell import CellStudy

Transmission = tuple[Served, Precoding]
# A user is sounded at least so often before its file arrives: once for its channel, and once for how fast that changes.
_SOUNDINGS_AHEAD = 2


class CellDrops:
    """The simulation of all methods in some drops at one SNR. A subclass says how the users of a slot are served.

    Args:
        study: The settings, the methods and the source of drops.
        numbers: The numbers of the drops, which are computed as one batch.
        snr_db: The downlink SNR.

    Attributes:
        simulations: Each label's simulation.
        soundings: The soundings that each label reads.
    """

    def __init__(self, study: "CellStudy", numbers: range, snr_db: float) -> None:
        self.study = study
        self.setup = setup = study.setup
        self.numbers = numbers
        self.snr_db = snr_db
        site = study.site
        self.drops = [site.drop(number, setup.seed) for number in numbers]
        self.channels = TrueChannels(setup.scenario, self.drops, site.stations_per_site, site.moves, snr_db)
        self.layout = self.channels.of_all(0).layout
        self.simulations: dict[str, CellSimulation] = {}
        self.soundings: dict[str, Soundings] = {}

    def measure(self, save: SaveTensors) -> Iterator[tuple[str, Measurement]]:
        """Simulate all slots, and yield each measurement with the label of its method."""
        study, setup = self.study, self.setup
        decoding_streams = [cell_stream(setup.seed, number, CellStream.BLOCK_ERRORS) for number in self.numbers]
        true_channels: list[Tensor] = []
        transmissions: dict[str, list[Transmission]] = defaultdict(list)
        for slot in study.progress(range(study.all_slots)):
            scored_slots = slot + 1 - study.warm_up_slots  # including this slot; 0 or less in the warm-up
            is_saved = setup.saves_tensors and scored_slots > 0
            if is_saved and (study.site.moves or not true_channels):
                true_channels.append(setup.scenario.cast(self.channels.of_all(slot).channel))
            self._begin_slot(slot)
            draws = torch.stack([uniform((study.site.num_users,), 0, 1, each) for each in decoding_streams])
            for label, simulation in self.simulations.items():
                if scored_slots == 1:
                    simulation.start_scoring()
                transmission = self._serve(label, slot, draws, 2 * scored_slots > study.num_slots)
                transmissions[label] += [transmission] if is_saved else []
        for label, simulation in self.simulations.items():
            soundings = self.soundings[label]
            simulation.warn(soundings)
            if setup.saves_tensors:
                self._save(save, label, true_channels, transmissions[label])
            yield from ((label, item) for item in simulation.measurements())
            if soundings.bits is not None:
                bits, reports = (self.layout.users_by_drop(x).sum(-1) for x in (soundings.bits, soundings.reports))
                yield label, Measurement(FEEDBACK_BITS.name, bits / reports)
            yield from ((label, item) for item in geometry(self.drops, self.layout))

    def _begin_slot(self, slot: int) -> None:
        """Do what all methods share in a slot."""
        raise NotImplementedError

    def _serve(self, label: str, slot: int, decoding_draws: PerUser, has_settled: bool) -> Transmission:
        """Serve a slot with one method. The last two arguments are those of `CellSimulation.step`."""
        raise NotImplementedError

    def _seeding_estimate(self, estimates: PoolEstimates, slot: int) -> Any:
        return self.study.draws.seeding([estimates.method], slot, CellStep.ESTIMATE)

    def _seeding_service(self, label: str, slot: int) -> Any:
        return self.study.draws.seeding([self.setup.methods[label], self.setup.schedulers[label]], slot, CellStep.SERVE)

    def _method(self, label: str) -> Method:
        method = self.setup.methods[label]
        if isinstance(method, Method):
            return method
        return ModuleAsMethod(self.study.system, method).to(self.setup.scenario.device)

    def _new_soundings(self, with_digital: bool) -> Soundings:
        """Set up the channel measurements of these drops, with one batch entry for each site of a drop."""
        study, scenario, layout = self.study, self.setup.scenario, self.layout
        drops_and_sites = [(number, site) for site in range(layout.sites) for number in self.numbers]
        powers = layout.users_by_site(self.channels.of_all(0).pilot_powers).where(layout.users >= 0, 1)
        return Soundings(
            scenario,
            self.numbers if layout.sites == 1 else drops_and_sites,
            self.setup.seed,
            self.snr_db,
            study.sounding_period,
            layout.station.to(scenario.device),
            study.average_pilots,
            study.site.stations_per_site,
            powers if scenario.power_control.fraction else None,
            study.refining_senders,
            with_digital,
        )

    def _parts_of_simulation(self, label: str, method: Method, estimates: PoolEstimates) -> SimulationParts:
        """The parts of the `CellSimulation` of the method named `label`."""
        study, setup = self.study, self.setup
        scheduler = setup.schedulers[label]
        stations = StationController(label, method, scheduler, study.system, study.analog_period, study.adapt_rank)
        adaptation = None
        if study.schemes is not None:
            harq = None
            if study.max_transmissions > 1:
                harq = Retransmissions(study.schemes, study.max_transmissions, study.harq_delay_slots)
            drops, users = self.layout.station.shape
            adaptation = LinkAdaptation(study.schemes, drops, users, harq)
        channels = self.channels.of_all(0)
        feedback = None
        if self.layout.sites > 1:
            feedback = InterferenceFeedback(channels, study.report_period, setup.scenario.csi.lag or 0)

        def measure_probes(trial: Trial, slot: int) -> Iterator[Measurement]:
            # The first probe is left out, since it measures the standard metrics of a single link.
            return run_probes(setup.probes[1:], trial, setup.seed, self.numbers.start, slot)

        return SimulationParts(
            stations=stations,
            estimates=estimates,
            adaptation=adaptation,
            channels=channels,
            interference_feedback=feedback,
            neighbour_price=study.neighbour_price,
            power_model=setup.power_model,
            trial=setup.trial,
            run_probes=measure_probes,
            usable_share=study.usable_share,
            device=setup.scenario.device,
        )

    def _save(
        self, save: SaveTensors, label: str, true_channels: list[Tensor], transmissions: list[Transmission]
    ) -> None:
        """Store one method's channels, schedules and precoders of all scored slots.

        The slots become the axis after the drops, and the subcarrier axis is present even for a single carrier.
        """
        band = self.study.system.band
        served = torch.stack([users for users, _ in transmissions], 1)
        precoding = map_tensors(lambda *values: torch.stack(values, 1), *(precoding for _, precoding in transmissions))
        precoding = replace(precoding, baseband=band.with_axis(precoding.baseband, -3))
        errors = self.soundings[label].uplink.errors
        errors = map_tensors(lambda values: self.layout.stations_by_drop(values.transpose(0, 1)), errors)
        channel = band.with_axis(torch.stack(true_channels, 1), -4)
        save(label, self.snr_db, channel, precoding, served=served, shifter_errors=shifter_errors(errors, precoding))


class FullBufferDrops(CellDrops):
    """Drops whose users always have data. The methods share the soundings, and the estimates of an equal estimator."""

    def __init__(self, study: "CellStudy", numbers: range, snr_db: float) -> None:
        super().__init__(study, numbers, snr_db)
        self.shared_soundings = self._new_soundings(any(map(sounds_every_antenna, self.setup.methods.values())))
        self.estimates: dict[str, PoolEstimates] = {}
        for label in self.setup.methods:
            method = self._method(label)
            estimates = self.estimates.setdefault(
                self.setup.shares_estimate_with.get(label, label), PoolEstimates(method)
            )
            estimates.keeps_statistics |= method.time_sharing is not None
            self.soundings[label] = self.shared_soundings
            self.simulations[label] = CellSimulation(self._parts_of_simulation(label, method, estimates))

    def _begin_slot(self, slot: int) -> None:
        channels = self.channels.of_all(slot)
        self.shared_soundings.step(channels.within_sites, partial(getattr, channels, "uplink_covariance"))
        for estimates in self.estimates.values():
            with self._seeding_estimate(estimates, slot):
                estimates.step(self.shared_soundings)

    def _serve(self, label: str, slot: int, decoding_draws: PerUser, has_settled: bool) -> Transmission:
        with self._seeding_service(label, slot):
            simulation = self.simulations[label]
            return simulation.step(self.channels.of_all(slot), self.shared_soundings, decoding_draws, has_settled)


class TrafficDrop(CellDrops):
    """A single drop whose users wait for files. Each method has its own queues, and so its own senders of pilots.

    A user sends pilots while it has files, and for a few soundings before a file arrives. Its station thus knows it at
    once, as if all users were sounded all the time.
    """

    simulations: dict[str, TrafficSimulation]  # type: ignore[assignment]

    def __init__(self, study: "CellStudy", numbers: range, snr_db: float) -> None:
        super().__init__(study, numbers, snr_db)
        setup, num_users = self.setup, study.site.num_users
        processes = study.harq_delay_slots if study.max_transmissions > 1 else 1
        for label in setup.methods:
            method = self._method(label)
            self.soundings[label] = self._new_soundings(method.sounds_every_antenna)
            queues = Queues(num_users, processes, study.slot_ms, study.warm_up_slots)
            parts = self._parts_of_simulation(label, method, SoundedEstimates(method))
            self.simulations[label] = TrafficSimulation(parts, queues, study.fairness_slots)
        csi = setup.scenario.csi
        slots_ahead = (csi.lag or 0) + study.slots_between_soundings * max(csi.history, _SOUNDINGS_AHEAD)
        assert setup.traffic is not None
        generator = cell_stream(setup.seed, numbers.start, CellStream.TRAFFIC)
        self.arrivals = Arrivals(setup.traffic, study.slot_ms, num_users, generator, slots_ahead)

    def _begin_slot(self, slot: int) -> None:
        with self.study.draws.seeding([self.arrivals.traffic], slot, CellStep.ARRIVE):
            self.arrivals.step()

    def _serve(self, label: str, slot: int, decoding_draws: PerUser, has_settled: bool) -> Transmission:
        simulation, soundings = self.simulations[label], self.soundings[label]
        simulation.receive(self.arrivals.files)
        if soundings.needs_channels:
            senders = _at_least_one(simulation.has_files | self.arrivals.expects_file)
            channels = self.channels.of_users(slot, senders)
            by_site = self.layout.users_by_site(senders[None]).to(self.setup.scenario.device)
            soundings.step(channels.within_sites, partial(getattr, channels, "uplink_covariance"), by_site)
        else:
            soundings.step(None)
        if soundings.is_new or not simulation.may_sleep:
            with self._seeding_estimate(simulation.estimates, slot):
                simulation.estimates.step(soundings)
        if simulation.may_sleep:
            return simulation.sleep()
        channels = self.channels.of_users(slot, _at_least_one(simulation.is_waiting))
        with self._seeding_service(label, slot):
            return simulation.step(channels, soundings, decoding_draws, has_settled)


def _at_least_one(is_chosen: Tensor) -> Tensor:
    """The chosen users, or the first user if none is chosen, so that no tensor has an axis without entries."""
    return is_chosen if is_chosen.any() else torch.arange(len(is_chosen)) == 0
