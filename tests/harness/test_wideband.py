"""Bands, panels, sub-arrays and hybrid receivers through the harness."""

import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.special import ndtr

import baselines as b
import precoders as p
from precoders.files import ChannelFile
from tests.oracles import assert_phase_shifters, band_rates

SMALL = ["system.num_tx=16", "system.num_rf=4", "system.num_users=2"]
BAND = [*SMALL, "system.num_subcarriers=3", "system.num_rows=2", "system.num_polarizations=2"]


def mean(rows, folder, metric, method="proposed"):
    return float(rows(folder, metric=metric, method=method)[0]["mean"])


@pytest.fixture
def file(tmp_path):
    values = np.random.default_rng(0).normal(size=(6, 2, 2, 8, 5, 2)) @ [1, 1j] * np.arange(1, 6)
    np.save(tmp_path / "h.npy", values)
    return values, ["channel=file", f"channel.path={tmp_path}/h.npy", "system.num_rf=4"]


def test_saved_tensors_give_the_reported_rates_and_power(evaluate, rows):
    hardware = ["system.architecture=subarray", "system.num_rx=3", "system.num_rx_rf=2"]
    folder = evaluate(*BAND, *hardware, "compare=[pe_altmin,rzf,dpc]", "save_tensors=true")
    for path in (folder / "tensors").glob("*.npz"):
        saved = np.load(path)
        method, precoder = str(saved["method"]), saved["F_BB"]
        assert saved["H"].shape == (6, 3, 2, 3, 16) and saved["architecture"] == "subarray"
        assert_phase_shifters(saved["W_RF"], 4)
        if method != "rzf":
            assert_phase_shifters(saved["F_RF"], 4, subarrays=True)
            precoder = saved["F_RF"][:, None] @ precoder
        rates = np.array(
            [band_rates(h, f, 0.1, w) for h, f, w in zip(saved["H"], precoder, saved["W_RF"], strict=True)]
        )
        expected = {"user_rate_1": rates[:, 1], "sum_rate": rates.sum(1), "sum_log_rate": np.log(rates).sum(1)}
        for metric, values in expected.items():
            assert mean(rows, folder, metric, method) == pytest.approx(values.mean(), rel=1e-4)
        assert rates.sum(1).mean() < mean(rows, folder, "sum_rate", "dpc")
    assert mean(rows, folder, "power_w") == pytest.approx(10**0.5 / 0.3 + 4 * 0.3 + 16 * 0.04 + 0.2)


def test_a_designed_combiner_works_behind_the_phase_shifters(evaluate, rows):
    words = [*BAND, "system.num_rx=3", "system.num_rx_rf=2", "csi=perfect", "mismatch=none"]
    designed, trained = (evaluate(*words, f"receiver={kind}", name=kind) for kind in ("designed", "mmse"))
    assert mean(rows, designed, "sum_rate") == pytest.approx(mean(rows, trained, "sum_rate"), rel=1e-4)


def test_the_probes_see_one_ray_on_a_panel_and_band(evaluate, rows):
    probes = {"a": "BeamPattern", "b": "BitErrorRate", "c": "ErrorDistribution", "d": "WorstCaseSINR,max_deg:0"}
    words = [f"+probes.{key}={{_target_:precoders.metrics.{kind}}}" for key, kind in probes.items()]
    words += ["system.num_users=1", "system.num_rows=4", "system.num_subcarriers=4", "system.num_rx=1", "snr_db=[-15]"]
    words += ["channel.los_share=1", "channel.first_user_deg=0", "csi=noisy", "csi.nmse_db=-100", "mismatch=none"]
    folder = evaluate(*words, "method=mrt")
    snr = 64 * 10**-1.5
    expected = {
        "beam_gain_db": 0,
        "beamwidth_deg": 6.36,  # of 16 columns
        "side_lobe_db": -13.15,
        "worst_sinr_db": 10 * np.log10(snr),
        "error_cdf": 1,
    }
    assert {metric: mean(rows, folder, metric, "mrt") for metric in expected} == pytest.approx(expected, abs=0.03)
    assert mean(rows, folder, "ber", "mrt") == pytest.approx(ndtr(-(snr**0.5)), rel=0.2)


def test_small_chunks_give_the_same_numbers(evaluate, rows):
    whole, pieces = (evaluate(*BAND, "num_realizations=28", f"chunk_size={size}", name=size) for size in (28, 4))
    assert mean(rows, pieces, "sum_rate") == pytest.approx(mean(rows, whole, "sum_rate"), rel=1e-4)


@pytest.mark.parametrize(("subcarrier", "numbers"), [("all", range(5)), ([4, 1], [4, 1])])
@pytest.mark.parametrize("pool", [False, True])
def test_a_file_gives_its_band_at_one_scale(file, tmp_path, subcarrier, numbers, pool):
    chosen = file[0][..., list(numbers)]
    axes = "user,_,rx,tx,subcarrier" if pool else "drop,user,rx,tx,subcarrier"
    chosen = chosen[:, :1] if pool else chosen
    index = torch.arange(6)[:, None] if pool else torch.arange(6)
    found = ChannelFile(tmp_path / "h.npy", axes=axes, subcarrier=subcarrier).read(index)
    np.testing.assert_allclose(found[:, 0], np.moveaxis(chosen, -1, 1) / np.sqrt(np.mean(abs(chosen) ** 2)))


def test_a_run_takes_its_band_from_the_file(evaluate, rows, file):
    words = [*file[1], "channel.axes=[drop,user,rx,tx,subcarrier]", "channel.subcarrier=all", "mismatch=drift"]
    folder = evaluate(*words, "system.num_rows=2", "csi=file", file[1][1].replace("channel", "csi"))
    system = json.loads((folder / "run.json").read_text())["experiments"][0]["points"][0]["settings"]["system"]
    assert (system["num_subcarriers"], system["beam_squint"]) == (5, False)
    assert not rows(folder, metric="nmse_db") and mean(rows, folder, "sum_rate") > 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["system.num_rows=5"], "system.num_rows must be a divisor"),
        (["system.num_tx=63", "system.num_polarizations=2"], "system.num_polarizations must be a divisor"),
        (["system.architecture=subarray", "system.num_rf=12"], "system.num_rf must be a divisor"),
        (["system.architecture=partial"], "system.architecture must be"),
        (["system.num_rx_rf=3"], "system.num_rx_rf must be between"),
        (["system.bandwidth_hz=3e9"], "system.bandwidth_hz must be"),
        (["system.num_subcarriers=4096"], "needs about .* subcarriers"),
        (["system.architecture=subarray", "compare=[dbp]"], "DBP .* system.architecture=full"),
        (["system.architecture=subarray", "compare=[dlp]"], "train.py system.architecture=subarray"),
        (["system.num_rows=8", "compare=[dlp]"], "train.py system.num_rows=8"),
        (["method=robust", "method.objective=fair"], "method.objective must be one of"),
        (["method=wmmse", "method.user_weights=[1,2]"], "method.user_weights must be 8"),
        (["experiment=tracking", "system.num_subcarriers=2"], "system.num_subcarriers=1"),
        (["channel=3gpp", "system.beam_squint=true"], "system.beam_squint"),
        (["channel=3gpp", "channel.delay_spread_ns=30"], "channel.delay_spread_ns must be left unset"),
    ],
)
@pytest.mark.filterwarnings("ignore:DLP was trained")
def test_bad_hardware_stops_before_any_work(words, message, evaluate, tmp_path):
    with pytest.raises(p.InputError, match=message):
        evaluate(*words)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["channel.axes=[drop,user,rx,tx,_]", "channel.subcarrier=all"], "channel.subcarrier must be 0"),
        (["channel.subcarrier=[0,5]"], "channel.subcarrier must be from 0 to 4"),
        (["channel.subcarrier=[1,1]"], "channel.subcarrier must be free of repeats"),
        (["system.num_subcarriers=5"], "system.num_subcarriers is 5, but channel.subcarrier=0"),
        (["channel.subcarrier=all", "system.num_subcarriers=1"], "system.num_subcarriers is 1"),
        (["system.num_rows=16"], "system.num_rows must be a divisor"),
    ],
)
def test_a_band_or_panel_that_the_file_lacks_is_named(words, message, evaluate, file):
    with pytest.raises(p.InputError, match=message):
        evaluate(*file[1], "channel.axes=[drop,user,rx,tx,subcarrier]", *words)


def test_a_digital_method_is_not_refused_for_its_chains(evaluate, rows, file):
    for place, words in enumerate([["system.num_users=20"], [*file[1][:2], "channel.axes=[drop,user,rx,tx,_]"]]):
        assert mean(rows, evaluate(*words, "method=rzf", "compare=[wmmse,dpc]", name=place), "sum_rate", "rzf") > 1
        with pytest.raises(p.InputError, match="num_rf must be between"):
            evaluate(*words, "method=rzf", "compare=[omp]")


class Cheat(b.PhasedZF):
    def __init__(self, system, fault: str):
        super().__init__(system)
        self.fault = fault

    def design(self, prepared, noise_var):
        honest = super().design(prepared, noise_var)
        return {
            "each subcarrier": replace(honest, analog=honest.analog[:, None].expand(-1, 3, -1, -1)),
            "fully wired": replace(honest, analog=honest.analog + 1e-4, baseband=honest.baseband / 2),
            "one loud subcarrier": replace(honest, baseband=honest.baseband * torch.tensor([1.2, 0, 0])[:, None, None]),
            "digital receiver": replace(honest, rx_analog=None),
            "tapered receiver": replace(honest, rx_analog=honest.rx_analog * torch.tensor([[1], [0.5]])),
        }[self.fault]


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("each subcarrier", "one matrix has to serve the whole band"),
        ("fully wired", "does not keep to the 4 sub-arrays"),
        ("one loud subcarrier", "power is over 1"),
        ("digital receiver", "no W_RF"),
        ("tapered receiver", "W_RF that is not of modulus"),
    ],
)
def test_a_precoder_that_the_hardware_could_not_send_is_refused(fault, message, evaluate):
    cheat = f"+methods.cheat={{base:omp,_target_:{__name__}.Cheat,fault:{fault}}}"
    with pytest.raises(p.InputError, match=message):
        evaluate(*BAND, "system.architecture=subarray", "system.num_rx_rf=1", "compare=[cheat]", cheat)


def test_dlp_and_dbp_carry_over_to_a_band(evaluate, rows):
    words = ["compare=[dlp,dbp_rate,phased_zf]", "+methods.dbp_rate.rounds=3", "system.num_subcarriers=3"]
    folder = evaluate(*words, "mismatch=none")
    for method in ("dlp", "dbp_rate"):
        assert mean(rows, folder, "sum_rate", method) > 0.9 * mean(rows, folder, "sum_rate", "phased_zf")


@pytest.mark.inference
def test_the_wideband_experiment_draws_its_figures(evaluate):
    quick = ["num_realizations=2", "system.num_subcarriers=2", "compare=[wmmse]", "++methods.robust.ascent.rounds=4"]
    folder = evaluate("experiment=wideband", *quick, figures=True)
    names = {path.stem for path in (folder / "figures").glob("*.png")}
    assert names == {"wideband_chains_rate", "wideband_chains_efficiency", "wideband_squint_rate"}
