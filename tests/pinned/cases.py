"""Small runs whose rates are stored. After an intended change of results: `python -m tests.pinned.cases [NAME ...]`."""

import json
import sys
import tempfile
import warnings
from pathlib import Path

from precoders import runs
from tests.cell.helpers import site_file

STORED = Path(__file__).with_name("rates.json")
SMALL = "system.num_tx=16 system.num_rf=4 system.num_users=2 dtype=complex128 figures=[] progress=false"
LINK = f"{SMALL} num_realizations=6 snr_db=15"
OURS = "method=robust compare=[digital,wmmse,proposed,altmin,unfolded,dbp_rate,rzf]"
FEW = "method=robust compare=[digital,wmmse,altmin]"
BAND = "system.num_subcarriers=3 system.beam_squint=false mismatch=none estimator=bayes"
CELL = f"{SMALL} study=cell num_realizations=2 study.num_slots=4 study.sounding_period=2 estimator=bayes"
SITE = f"{CELL} channel=3gpp study.num_sectors=3 study.pool_size=9 link_budget.tx_power_dbm=40 system.num_subcarriers=2"
IN_A_CELL = "method=robust compare=[digital,wmmse,proposed,altmin,codebook,rzf]"
CASES = {
    "link": f"{LINK} {OURS}",
    "link_continuous": f"{LINK} {FEW} system.phase_bits=null",
    "link_perfect_two_streams": f"{LINK} {OURS} csi=perfect mismatch=none system.num_streams=2",
    "link_band": f"{LINK} {OURS} {BAND}",
    "link_band_dacs": f"{LINK} {FEW} {BAND} system.dac_bits=3 interferers.angles_deg=[20]",
    "link_antenna_limit": f"{LINK} {FEW} system.power_limit=antenna",
    "link_user_limit": f"{LINK} {FEW} {BAND} system.power_limit=user csi=perfect",
    "link_receivers": f"{LINK} {FEW} system.num_rx=4 system.num_rx_rf=2 system.architecture=subarray receiver=designed",
    "link_max_min": f"{LINK} method=robust method.objective=max_min compare=[wmmse] +methods.wmmse.objective=max_min",
    "link_delays": f"{LINK} method=robust compare=[dpp] csi=perfect mismatch=none system.num_subcarriers=3 "
    "system.num_delays=2 system.carrier_hz=3e10 system.bandwidth_hz=3e9",
    "link_adaptive": f"{LINK} {FEW} csi.design=adaptive csi.site_drops=5",
    "link_history": f"{LINK} {FEW} csi.design=orthogonal csi.history=3 mismatch=moving tracker=posterior",
    "cell_drift": f"{CELL} {IN_A_CELL}",
    "site_perfect": f"{SITE} {IN_A_CELL} csi=perfect",
    "site_pilots_moving": f"{SITE} {IN_A_CELL} channel.speed_kmh=10",
    "site_alone": f"{SITE} method=robust method.coordinate=false compare=[rthp] +methods.rthp.rounds=10 scheduler=sus",
    "site_held_limit": f"{SITE} {IN_A_CELL} csi=noisy study.analog_period=2 system.power_limit=antenna",
    "site_blocks": f"{CELL} FILE method=robust compare=[wmmse,rzf] study.mcs_table=1 system.num_streams=2",
    "site_dacs": f"{SITE} method=robust compare=[digital,rzf] csi=noisy system.dac_bits=4",
}


def rates(name, folder):
    """Each method's mean sum rate, and in a cell its geometric mean too."""
    words = CASES[name].replace("FILE", " ".join(site_file(Path(folder), users=9)[1]))
    with warnings.catch_warnings(action="ignore"):
        table = runs.evaluate(*words.split(), f"output_dir={folder}/run").results
    table = table[table.metric.isin(["sum_rate", "geometric_mean_rate"])]
    return {f"{row.method} {row.metric}": float(f"{row.mean:.9g}") for row in table.itertuples()}


if __name__ == "__main__":
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    for name in sys.argv[1:] or CASES:
        with tempfile.TemporaryDirectory() as folder:
            stored[name] = rates(name, folder)
    STORED.write_text(json.dumps(stored, indent=1) + "\n")
