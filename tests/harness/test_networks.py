"""Delay lines, power limits and a user's network in whole runs."""

import json
from pathlib import Path

import numpy as np
import pytest

from precoders.results.rows import read_results

SMALL = ["system.num_tx=16", "system.num_rf=4", "system.num_users=2", "mismatch=none", "save_tensors=true"]
LINES = ["system.num_subcarriers=3", "system.carrier_hz=100e9", "system.bandwidth_hz=20e9", "system.num_delays=2"]
OWN = [f"hydra.searchpath=[file://{Path(__file__).parents[2]}/examples/conf]", "network=overlapping"]


def notes(folder):
    return json.loads((folder / "run.json").read_text())["experiments"][0]["notes"]


@pytest.mark.parametrize("options", [[], ["system.architecture=subarray"], OWN], ids=["full", "subarray", "own"])
@pytest.mark.parametrize("limit", ["antenna", "user"])
@pytest.mark.inference
def test_saved_tensors_give_the_rate_and_keep_the_limit(evaluate, options, limit):
    methods = ["method=robust", "compare=[proposed,dpp,altmin]"]
    folder = evaluate(*SMALL, *LINES, *options, *methods, f"system.power_limit={limit}")
    reported = {row.method: row.mean for row in read_results(folder / "results.csv") if row.metric == "sum_rate"}
    for method, rate in reported.items():
        (saved,) = map(np.load, folder.glob(f"tensors/{method}_*.npz"))
        assert saved["power_limit"] == limit and saved["delays"].any() == (method != "altmin")
        analog = np.repeat(saved["F_RF"][:, None], 3, 1).astype(complex)
        for chain in range(4):
            for line, run in enumerate(np.split(np.flatnonzero(analog[0, 0, :, chain]), 2)):
                turn = np.exp(-2j * np.pi * saved["frequencies_hz"] * saved["delays"][:, line, chain, None])
                analog[:, :, run, chain] *= turn[..., None]
        precoder = analog @ saved["F_BB"]
        loads = 16 * (abs(precoder) ** 2).sum(-1).mean(1) if limit == "antenna" else 2 * (abs(precoder) ** 2).sum(-2)
        assert loads.max() == pytest.approx(1, abs=1e-3)
        total = 0
        for user in range(2):
            received = saved["H"][:, :, user] @ precoder
            wanted, other = received[..., user, None], received[..., 1 - user, None]
            noise = other @ other.conj().mT + 0.1 * np.eye(2)
            total += np.log2(1 + (wanted.conj().mT @ np.linalg.solve(noise, wanted)).real).mean()
        assert total == pytest.approx(rate, rel=1e-4)
    assert notes(folder) == {
        "robust": "optimised for the limit",
        "proposed": "scaled to fit",
        "dpp": "scaled to fit",
        "altmin": "delays at zero, scaled to fit",
    }


def test_overlapping_sub_arrays_lie_between_the_two_built_in_networks(evaluate):
    rates, watts = [], []
    for name, options in enumerate((["system.architecture=subarray"], OWN, [])):
        rows = read_results(evaluate(*SMALL, *options, "method=robust", "csi=perfect", name=name) / "results.csv")
        means = {row.metric: row.mean for row in rows}
        rates.append(means["sum_rate"])
        watts.append(means["sum_rate"] / means["energy_efficiency"])
    assert rates == sorted(rates)
    assert np.diff(watts) == pytest.approx([16 * 0.04, 32 * 0.04], rel=1e-3)


def test_a_run_on_a_users_network_resumes_and_knows_a_changed_one(evaluate):
    evaluate(*SMALL, *OWN)
    evaluate(*SMALL, *OWN, "resume=true")
    with pytest.raises(ValueError, match="reach"):
        evaluate(*SMALL, *OWN, "resume=true", "system.architecture.reach=3")


def test_a_method_trains_on_a_users_network_with_lines_and_a_limit(train, evaluate):
    world = [*SMALL[:4], *LINES, *OWN, "system.power_limit=antenna"]
    short = ["training.epochs=1", "training.batches_per_epoch=2", "training.batch_size=2"]
    weights = train("model=unfolded", *world, *short, "trainer.enable_progress_bar=false") / "weights.pt"
    folder = evaluate(*world, "method=unfolded", f"method.checkpoint={weights}")
    assert notes(folder) == {"unfolded": "delays at zero, scaled to fit"}


def test_a_file_may_bring_the_band_that_the_lines_need(evaluate, tmp_path):
    steps = np.random.default_rng(0).uniform(-2, 2, (4, 1, 2, 1, 1)) * np.array([0.9, 1, 1.1])[:, None, None, None]
    np.save(tmp_path / "h.npy", np.exp(1j * steps * np.arange(16)))
    file = ["channel=file", f"channel.path={tmp_path / 'h.npy'}", "channel.axes=[drop,subcarrier,user,rx,tx]"]
    options = ["channel.subcarrier=all", "csi=perfect", "num_realizations=4", "method=dpp", *SMALL, *LINES[1:]]
    with pytest.warns(UserWarning, match="system.beam_squint=true"):
        folder = evaluate(*file, *options)
    assert np.load(next(folder.glob("tensors/*.npz")))["delays"].any()


def test_an_estimator_that_cannot_search_over_distance_is_marked(evaluate):
    folder = evaluate(*SMALL, "channel.range_m=[2,3]", "compare=[omp]", "+methods.omp.estimator=grid_omp")
    assert notes(folder) == {"omp": "no search over distance"}


def test_a_run_from_pilots_warns_of_a_files_curved_wavefronts(evaluate, tmp_path):
    places = np.arange(16) - 7.5
    steps = np.random.default_rng(0).uniform(-2, 2, (10, 2, 1, 1))
    np.save(tmp_path / "h.npy", np.exp(1j * (steps * places - 2 * (places / 7.5) ** 2)))
    file = ["channel=file", f"channel.path={tmp_path / 'h.npy'}", "channel.axes=[drop,user,rx,tx]", *SMALL]
    with pytest.warns(UserWarning, match=r"system.min_distance_m=2\.7"):  # π (3.75 λ)² / (2 λ)
        evaluate(*file, "csi=pilots")
