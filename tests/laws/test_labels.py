"""A label gives what its own run gives, in every metric, and a run from Python what the command line gives."""

import json

import numpy as np
import pandas as pd
import pytest

import baselines as b
from precoders import runs
from tests import processes

SMALL = "system.num_tx=8 system.num_polarizations=2 system.num_rf=4 system.num_users=2 progress=false figures=[]"
LINK = "num_realizations=3 snr_db=5,25 dtype=complex128"
CELL = "study=cell study.num_slots=3 study.sounding_period=2 num_realizations=2"
BAND = "system.num_subcarriers=3 system.bandwidth_hz=2e7"
WORLDS = {
    "drifting link": f"{LINK} csi.coherence=40 impairments.evm=0.05",
    "wideband link": f"{LINK} {BAND} channel=clustered csi.coherence=60 csi.lag=0 estimator=bayes_white",
    "link on a budget": "num_realizations=3 link_budget.tx_power_dbm=30 channel=rayleigh csi.coherence=50",
    "cell": f"{CELL} csi.coherence=80 csi.lag=1 scheduler=sus",
    "cell on a budget": f"{CELL} {BAND} link_budget.tx_power_dbm=40 csi.coherence=70 mismatch=none",
}
LABELS = {
    "reports": ("rzf", {"csi": {"base": "feedback", "codebook": "etype2", "combination": 2}}),
    "known": ("phased_zf", {"csi": "perfect", "system": {"phase_bits": 2, "num_rf": 2}}),
    "real": ("codebook", {"csi": {"base": "pilots_at_antennas", "refine_slots": 1}, "impairments": {"phase_deg": 9}}),
    "noisy": ("zf", {"csi": {"base": "noisy", "nmse_db": -10}, "system": {"dac_bits": 3}}),
}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def measured(run, label):
    """Each realisation's value of every metric that is neither a time nor a comparison with the reference."""
    table = run.realizations
    table = table[(table.method == label) & ~table.metric.str.contains("time_ms|_difference|_ratio")]
    table = table.drop(columns="method").dropna(axis=1, how="all")
    return table.sort_values(["metric", "snr_db"], kind="stable").reset_index(drop=True)


def own_words(world, method, radio):
    """The command of a label's own run. A source of CSI without pilots has no coherence to set."""
    words = [*world.split(), f"method={method}"]
    for group, entry in radio.items():
        entry = {"base": entry} if isinstance(entry, str) else entry
        words += [f"{group}={value}" if key == "base" else f"{group}.{key}={value}" for key, value in entry.items()]
    has_pilots = not {"csi=perfect", "csi=noisy"} & set(words)
    return [word for word in words if has_pilots or not word.startswith("csi.coherence")]


@pytest.mark.parametrize("world", WORLDS.values(), ids=WORLDS)
def test_a_label_gives_what_its_own_run_gives(world, tmp_path):
    entries = json.dumps({label: {"base": method} | radio for label, (method, radio) in LABELS.items()})
    words = ("method=mrt", f"compare={','.join(LABELS)}", "+methods=" + entries.replace('"', "").replace(" ", ""))
    together = runs.evaluate(SMALL, world, *words, f"output_dir={tmp_path / 'together'}")
    for label, (method, radio) in LABELS.items():
        alone = runs.evaluate(SMALL, *own_words(world, method, radio), f"output_dir={tmp_path / label}")
        pd.testing.assert_frame_equal(measured(together, label), measured(alone, method), rtol=1e-6, obj=label)


@pytest.mark.parametrize("name", ["wideband link", "cell"])
def test_a_module_in_python_gives_what_its_config_gives_on_the_command_line(name, tmp_path):
    words = f"{SMALL} {WORLDS[name]} impairments=typical estimator=bayes".replace("estimator=bayes_white ", "").split()
    finished = processes.run("evaluate.py", *words, "method=rzf", f"output_dir={tmp_path / 'command'}")
    assert finished.returncode == 0, finished.stderr
    python = runs.evaluate(
        *words, "method=mine", f"output_dir={tmp_path / 'python'}", methods={"mine": b.DigitalLinear}
    )
    expected = measured(runs.load(tmp_path / "command"), "rzf")
    assert np.isfinite(expected.query("metric == 'net_rate'").value).sum() >= 2
    pd.testing.assert_frame_equal(measured(python, "mine"), expected, rtol=1e-6)
