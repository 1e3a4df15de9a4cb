"""Sites as a batch: what they know of each other, what they pay for the harm, and what a run reports."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import precoders as p
from precoders.base.linalg import diagonal, energy, power, unit_power
from precoders.base.randomness import complex_normal, seeded
from precoders.cell.interference_feedback import InterferenceFeedback
from precoders.cell.pool import OtherSites
from precoders.cell.slot_channels import SlotChannels
from precoders.cell.soundings import Soundings
from precoders.cell.uplink import Uplink
from precoders.cell.user_association import SiteLayout
from precoders.solver.iterations import wmmse
from precoders.solver.penalties import NeighbourPenalty
from precoders.solver.site_problem import problem_from
from precoders.sounding.measurements import SoundingContext
from precoders.sounding.pilot_contamination import whitened_observation
from precoders.sounding.power_control import PowerControl
from tests.cell.helpers import AXES, saved, user_rates, values
from tests.harness.test_real_radios import sum_rates

HOME = np.array([0, 0, 1, 0, 1, 2, 3, 2])  # the first site has five users, and the second three
BUDGET = ("link_budget.tx_power_dbm=44", "link_budget.power_control=0.8", "study.stations_per_site=2")


def two_sites(across_db=-6.0, drops=2, seed=0):
    """Users with a few beams each. `across_db` is the level of the links between the sites."""
    rng = np.random.default_rng(seed)
    beams = np.exp(1j * rng.uniform(-3, 3, (drops, 4, 8, 3, 1)) * np.arange(16))
    gains = rng.normal(size=(drops, 4, 8, 2, 2, 3, 2)).view(complex)[..., 0]
    channel = np.einsum("dcurfb,dcubn->dcurnf", gains, beams)
    channel /= np.sqrt((abs(channel) ** 2).mean((3, 4, 5), keepdims=True))
    station = np.arange(4)[:, None]
    level_db = np.where(station == HOME, 0, np.where(station // 2 == HOME // 2, -10, across_db)) + rng.uniform(
        -115, -100, 8
    )
    return channel * 10 ** (level_db / 20)[..., None, None, None]


def from_file(folder, channel, name="network"):
    np.save(folder / f"{name}.npy", channel)
    return (
        "channel=file",
        f"channel.path={folder / name}.npy",
        AXES,
        "channel.subcarrier=all",
        "chunk_size=2",
        *BUDGET,
    )


def air_of(system, channel, control=0.0):
    links = torch.as_tensor(channel).permute(0, 1, 5, 2, 3, 4)
    layout = SiteLayout(links, 2)
    return SlotChannels(system, layout, links, 1e6, PowerControl(control).powers(layout.coupling))


@pytest.mark.parametrize(
    "words",
    [
        "csi=perfect compare=[rzf,digital,altmin,rthp] +methods.rthp.rounds=5",
        "csi=noisy csi.lag=1 mismatch=drift study.analog_period=2 system.num_rx_rf=1 compare=[proposed]",
        "csi=pilots compare=[digital,dbp_rate,unfolded] +methods.dbp_rate.rounds=2 system.num_streams=2",
        "csi=pilots csi.design=adaptive csi.site_drops=0 csi.refine_slots=1 compare=[proposed,digital] scheduler=sus",
        "csi=pilots csi.history=2 mismatch=drift compare=[digital,proposed] scheduler=round_robin",
    ],
)
def test_every_user_hears_every_station_of_the_network(cell, tmp_path, words):
    quick = (
        ("method=robust", "method.slot_rounds=6", "study.sounding_period=2")
        if "pilots" in words
        else ("method=robust", "method.slot_rounds=6")
    )
    run = cell(*from_file(tmp_path, two_sites()), *quick, *words.split(), "save_tensors=true", "study.idle_share=0.25")
    uses = 2 * 2 * 8 / 4 if "pilots" in words else 0  # in a slot, on the mean number of a site's antennas
    for label in set(run.realizations.method):
        tensors = saved(run, label)
        served = tensors["served"]
        assert (HOME[served] == np.arange(4)[:, None])[served >= 0].all()
        share = 0.75 * (1 - (uses + 8 * ("refine" in words and label != "digital")) / 1000)
        rates = share * user_rates(tensors)
        assert values(run, "user_rate", label) == pytest.approx(rates.flatten(), rel=1e-6, abs=1e-9)
        assert values(run, "throughput_mbps", label) == pytest.approx(20 * rates.sum(1) / 4)
        assert values(run, "mbit_per_joule", label) == pytest.approx(
            20 * rates.sum(1) / 4 / values(run, "power_w", label)
        )


def test_so_it_does_on_a_typical_radio(cell, tmp_path):
    words = (
        "csi=pilots",
        "impairments=typical",
        "csi.refine_slots=1",
        "method=robust",
        "method.slot_rounds=6",
        "compare=[digital]",
    )
    run = cell(*from_file(tmp_path, two_sites()), *words, "save_tensors=true", "study.mcs_table=2")
    for label in ("robust", "digital"):
        assert values(run, "sum_rate", label) == pytest.approx(sum_rates(saved(run, label)), rel=1e-6)
        assert (values(run, "net_rate", label) > 0.3 * values(run, "sum_rate", label)).all()


def test_sites_that_do_not_hear_each_other_give_what_each_gives_alone(cell, tmp_path):
    channel, words = two_sites(-np.inf), ("method=rzf", "compare=[wmmse,robust]")
    both = cell(*from_file(tmp_path, channel), *words)
    for site, users in enumerate((slice(0, 5), slice(5, 8))):
        of_site = channel[:, 2 * site : 2 * site + 2, users]
        alone = cell(*from_file(tmp_path, of_site, f"site{site}"), *words, name=site)
        for label, tolerance in {"rzf": 1e-9, "wmmse": 1e-4, "robust": 0.02}.items():
            together = values(both, "user_rate", label).reshape(2, 8)[:, users]
            assert together.flatten() == pytest.approx(values(alone, "user_rate", label), rel=tolerance)


@pytest.mark.parametrize("csi", ["perfect", "pilots"])
def test_another_site_changes_a_design_only_through_q_and_the_reports(cell, tmp_path, monkeypatch, csi):
    channel = two_sites(drops=1)
    changed = two_sites(drops=1, seed=1)
    changed[:, :2, :5] = channel[:, :2, :5]
    words = (
        "method=robust",
        "method.slot_rounds=6",
        f"csi={csi}",
        "num_realizations=1",
        "save_tensors=true",
        "study.num_slots=1",
    )

    def first_site(links, name):
        return saved(cell(*from_file(tmp_path, links, name), *words, name=name), "robust")["F_BB"][:, :, :2]

    assert not np.allclose(first_site(channel, "a"), first_site(changed, "b"), atol=1e-3)

    system = p.System(16, 4, 2, num_subcarriers=2)
    covariance = air_of(system, channel, 0.8).uplink_covariance
    monkeypatch.setattr(SlotChannels, "uplink_covariance", covariance)
    monkeypatch.setattr(
        "precoders.cell.simulation.OtherSites", lambda reported, *rest: OtherSites(torch.full_like(reported, 30), *rest)
    )
    assert np.allclose(first_site(channel, "c"), first_site(changed, "d"), atol=1e-9)


@pytest.mark.parametrize(
    ("period", "lag", "measured_in"),
    [
        (1, 0, [None, 0, 1, 2, 3, 4, 5, 6]),
        (3, 0, [None, 0, 0, 0, 3, 3, 3, 6]),
        (3, 2, [None, None, 0, 0, 0, 3, 3, 3]),
        (2, 3, [None, None, None, 0, 0, 2, 2, 4]),
    ],
)
def test_a_periodic_report_has_one_slots_interference_and_arrives_after_the_lag(
    cell, tmp_path, monkeypatch, period, lag, measured_in
):
    in_use, measured, add = [], [], InterferenceFeedback.add

    def recorded(self, levels):
        in_use.append(self.levels)
        measured.append(levels)
        add(self, levels)

    monkeypatch.setattr(InterferenceFeedback, "add", recorded)
    words = ("method=rzf", "csi=noisy", "mismatch=drift", f"csi.lag={lag}", f"study.report_period={period}")
    cell(*from_file(tmp_path, two_sites()), *words, "study.num_slots=8", "num_realizations=1")
    assert len({float(levels.sum()) for levels in measured}) > 3
    for levels, slot in zip(in_use, measured_in, strict=True):
        assert torch.equal(levels, in_use[0] if slot is None else measured[slot])


def test_sparing_the_neighbours_gains_for_every_wmmse_design(cell, tmp_path):
    words = ("method=robust", "compare=[digital,altmin]", "+sweep={study.neighbour_price:[0,1]}")
    run = cell(*from_file(tmp_path, two_sites()), *words)
    for label in ("robust", "digital", "altmin"):
        alone, sparing = values(run, "geometric_mean_rate", label).reshape(2, -1).mean(1)
        assert sparing > 1.15 * alone


def test_a_priced_design_is_as_good_as_gradient_ascent_on_the_rate_less_the_harm():
    class FixedPrice(NeighbourPenalty):
        def price(self, gains):
            return self.covariance

    generator = seeded("evaluation", 5)
    channel, others = complex_normal((1, 2, 1, 4), generator), complex_normal((1, 1, 8, 4), generator)
    for price, is_at_full_power in ((0.01, True), (3.0, False)):
        harm = price * others.mH @ others
        problem = replace(
            problem_from(p.Estimate(channel, 0.0), 0.1), neighbours=FixedPrice(harm, torch.ones(()), p.System().band)
        )

        def value(precoder, problem=problem, harm=harm):
            return problem.rates(precoder).sum() * math.log(2) - diagonal(precoder.mH @ harm @ precoder).sum()

        found = wmmse(problem, unit_power(channel[None, :, :, 0].mH), 200)
        trial = (0.1 * channel[None, :, :, 0].mH).clone().requires_grad_()
        optimizer = torch.optim.Adam([trial], 0.01, maximize=True)
        for _ in range(600):
            optimizer.zero_grad()
            reached = value(trial / energy(trial).clamp_min(1).sqrt())
            reached.backward()
            optimizer.step()
        assert float(value(found)) == pytest.approx(float(reached), rel=2e-3)
        assert (float(energy(found)) > 0.999) == is_at_full_power


def test_q_is_what_sequences_with_random_weights_leave_after_the_correlation():
    """Each of 8 sequences is sent symbol by symbol. The other site's users send symbols of random phase."""
    system, generator = p.System(16, 4, 2, num_subcarriers=2), seeded("evaluation", 6)
    air = air_of(system, two_sites(drops=1), 0.8)
    rows = (air.channel[0, 0, 0, 5:] * air.pilot_powers[0, 5:, None, None].sqrt()).flatten(0, 1)
    symbols = complex_normal((20_000, 8, 6), generator).sgn()
    own_sequence = torch.fft.fft(torch.eye(8, dtype=torch.complex128))[3]
    left = own_sequence.conj() @ (symbols @ rows) / 8  # an own user's channel comes out with the factor 1
    expected = air.uplink_covariance[0, 0, 0]
    assert float(energy(left.mH @ left / 20_000 - expected) / energy(expected)) < 0.03**2


def test_power_control_lowers_a_near_users_pilots_by_its_fraction():
    levels = 10 ** (-torch.tensor([90.0, 110.0, 130.0], dtype=torch.float64) / 10)
    assert (10 * PowerControl(0.8).powers(levels).log10()).tolist() == pytest.approx([-16, 0, 0])


@pytest.mark.parametrize("in_cell", [False, True], ids=["link", "cell"])
def test_and_the_pilots_are_as_much_noisier(in_cell):
    system = p.System(16, 4, 2)
    scenario = p.Scenario(
        system,
        p.RayleighChannel(system),
        p.PilotCSI(system, snr_db=40),
        p.NoMismatch(),
        power_control=PowerControl(0.5, 40),
    )
    scene = scenario.draw(25, 0)
    channel, seen = scene.channel, scene.observation
    if in_cell:
        channel, powers = channel[:, None].to(torch.complex128), torch.full((25, 2), 0.01, dtype=torch.float64)
        uplink = Uplink(scenario, [(drop,) for drop in range(25)], 0, 0.0, 1, powers)
        seen = uplink.sounding(channel, None, SoundingContext(0, torch.ones(25, 1, 2, dtype=torch.bool), None))[
            0
        ].observation
    error = power(seen.sounding - channel.to(seen.rows) @ seen.rows.mH).mean()
    assert [float(error), float(seen.user_error_var.mean())] == pytest.approx([0.01, 0.01], rel=0.1)


def test_white_noise_rows_give_the_estimate_of_coloured_noise():
    generator = seeded("evaluation", 7)
    rows, root = complex_normal((6, 8), generator), complex_normal((1, 1, 3, 8), generator)
    colour, sounding = root.mH @ root, complex_normal((1, 1, 2, 2, 6), generator)
    white = whitened_observation(p.Observation(sounding, 1.0, 0.1, rows), colour)
    eye = torch.eye(6)
    ours = white.sounding @ torch.linalg.solve(white.rows @ white.rows.mH + 0.1 * eye, white.rows)
    textbook = sounding @ torch.linalg.solve(rows @ rows.mH + 0.1 * (eye + rows @ colour @ rows.mH), rows)
    assert torch.allclose(ours, textbook)


@pytest.mark.inference
@pytest.mark.parametrize("design", ["orthogonal", "adaptive"])
def test_a_station_fits_q_and_estimates_better_for_weighing_it(design):
    system = p.System(16, 4, 2, num_subcarriers=2, beam_squint=False)
    air = air_of(system, two_sites(across_db=-1, drops=1))
    csi = p.PilotCSI(system, 3, snr_db=135, design=design)
    scenario = p.Scenario(system, p.RayleighChannel(system), csi, p.NoMismatch(), torch.complex128)
    soundings = Soundings(scenario, [(0, 0), (0, 1)], 0, 120.0, 1, air.layout.station, False, 2)
    for _ in range(8):
        soundings.step(air.within_sites, lambda: air.uplink_covariance)
    method = p.Method(system, p.BayesEstimator(system))
    true, fitted = 1e12 * air.uplink_covariance.mean(2), soundings.other_sites_covariance(method)[:, :, 0]
    assert float((energy(fitted - true) / energy(true)).mean()) < 0.35

    def errors(observation):
        estimate, is_own = (
            method.estimator(observation),
            (air.layout.station[:, None] == torch.arange(2)[:, None])[:, :, None],
        )
        missed = power(estimate.matrix - 1e6 * air.within_sites).mean((-2, -1))
        return [float(x[is_own.expand_as(missed)].log().mean().exp()) for x in (missed, estimate.error_var)]

    weighed, stated = errors(soundings.observation_for(method))
    assert 0.4 < stated / weighed < 2.5
    if design == "orthogonal":
        assert weighed < 0.8 * errors(soundings.hybrid)[0]


def test_a_sum_rate_is_printed_only_beside_what_shows_starved_users(cell, tmp_path, capsys):
    cell(*from_file(tmp_path, two_sites()), "method=rzf", "compare=[mrt]")
    tables = [text for text in capsys.readouterr().out.split("\n\n") if "sum rate" in text.lower()]
    assert len(tables) == 2
    assert all("geometric mean" in text and "without rate" in text for text in tables)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("channel=3gpp study.num_sites=3", "num_sites must be 1, 7 or 19"),
        ("study.num_sites=7", "a file's sites need study.stations_per_site"),
        ("channel=3gpp study.num_sites=7 study.num_sectors=1", "3 or null with several sites"),
        ("channel=3gpp study.num_sites=7 study.stations_per_site=2", "null or one of 1, 3, 7, 21"),
        ("channel=3gpp study.num_sites=7 channel.standard_drop=false", "the standard's drop"),
        (
            "channel=3gpp study.num_sites=19 study.pool_size=20000 system.num_tx=256 csi=perfect",
            "lower study.num_sites, study.pool_size",
        ),
        ("channel=3gpp channel.isd_m=50", "isd_m must be from 150"),
        ("channel=3gpp channel.high_loss_share=50", "high_loss_share must be from 0 to 1"),
        ("study.idle_share=1", "idle_share must be a share"),
        ("link_budget.tx_power_dbm=44 link_budget.power_control=80", "a fraction from 0 to 1"),
    ],
)
def test_an_impossible_network_is_refused_at_once(cell, tmp_path, words, message):
    with pytest.raises(p.InputError, match=message):
        cell(*words.split())
    assert not (tmp_path / "run").exists()
