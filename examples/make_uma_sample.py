"""Generate uma_sample.npy: 3GPP TR 38.901 urban-macro channels, with axes (drop, user, rx, tx).

Needs the `sionna` extra. Run `python examples/make_uma_sample.py [OUTPUT.npy]`.
"""

import argparse
from pathlib import Path

import numpy as np
import sionna.phy
from jaxtyping import Complex64
from sionna.phy.channel import gen_single_sector_topology
from sionna.phy.channel.tr38901 import PanelArray, UMa

CARRIER_HZ = 3.5e9
NUM_DROPS, NUM_USERS, NUM_RX, NUM_TX = 24, 8, 2, 64
SEED = 38901


def linear_array(num_antennas: int, pattern: str) -> PanelArray:
    """One horizontal row of vertically polarised elements, half a wavelength apart."""
    return PanelArray(
        num_rows_per_panel=1,
        num_cols_per_panel=num_antennas,
        polarization="single",
        polarization_type="V",
        antenna_pattern=pattern,
        carrier_frequency=CARRIER_HZ,
        element_horizontal_spacing=0.5,
    )


def generate() -> Complex64[np.ndarray, "drop user rx tx"]:
    """Downlink channels of one sector at the carrier frequency, without path loss or shadowing."""
    sionna.phy.config.seed = SEED
    model = UMa(
        carrier_frequency=CARRIER_HZ,
        o2i_model="low",
        ut_array=linear_array(NUM_RX, "omni"),
        bs_array=linear_array(NUM_TX, "38.901"),
        direction="downlink",
        enable_pathloss=False,
        enable_shadow_fading=False,
    )
    drops = []
    for _ in range(NUM_DROPS):
        model.set_topology(*gen_single_sector_topology(1, NUM_USERS, "uma"))
        # The axes are (drop, user, rx, base station, tx, path, time). At the carrier the paths just add.
        gains = model(num_time_samples=1, sampling_frequency=1.0)[0]
        drops.append(gains[0, :, :, 0, :, :, 0].sum(dim=-1).numpy(force=True))
    return np.stack(drops).astype(np.complex64)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("output", nargs="?", type=Path, default=Path(__file__).with_name("uma_sample.npy"))
    output = parser.parse_args().output
    np.save(output, generate())
    print(f"Wrote {output}")
