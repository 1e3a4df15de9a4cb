"""What a run says about the order of a file's antennas, its idle subcarriers, its offsets and its repeated users."""

import re
import shlex
import warnings

import numpy as np
import pytest
import torch
import yaml
from einops import rearrange
from numpy.testing import assert_array_equal

import precoders as p
from precoders.files import ChannelFile
from tests.files.writers import gaussian

AXES = "drop,user,rx,tx"
KINDS = [p.CorrelatedChannel, p.ClusteredChannel]


def drawn(system, kind=p.CorrelatedChannel, count=16):
    return kind(system)(count, torch.Generator().manual_seed(3)).snapshots[:, 0].numpy()


def panel(num_tx, rows=1, polarizations=1):
    return p.System(num_tx, 4, 4, 2, num_rows=rows, num_polarizations=polarizations)


def doubts(path, system=None, axes=AXES, **options):
    return " ".join(p.FileChannel(system or p.System(num_rf=4, num_users=4), str(path), axes=axes, **options).doubts())


def advised(text):
    """The first `channel.axes` and `channel.sizes` of a warning, as arguments."""
    axes, sizes = shlex.split(re.search(r'"channel\.axes=.*?\}"', text)[0])
    return {"axes": axes.partition("=")[2], "sizes": yaml.safe_load(sizes.partition("=")[2].replace(":", ": "))}


def values(path, **options):
    file = ChannelFile(path, normalize="none", **options)
    return file.read(torch.arange(file.num_drops))[:, 0].numpy()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("order", ["column row pol", "pol row column"], ids=["QuaDRiGa", "ns-3"])
@pytest.mark.parametrize("sizes", [(16, 2, 2), (24, 2, 2), (32, 2, 2), (64, 4, 2)])
def test_the_advised_axes_give_the_channel_back(save, kind, order, sizes):
    system = panel(*sizes)
    true = drawn(system, kind)
    path = save("h.npy", rearrange(true, f"... (pol column row) -> ... ({order})", pol=2, row=system.num_rows))
    said = doubts(path, system)
    assert "system.num_rows" not in said
    assert_array_equal(values(path, **advised(said)), values(save("true.npy", true), axes=AXES))
    assert doubts(path, system, **advised(said)) == ""


def test_advice_keeps_the_other_axes_and_corrects_the_system(save):
    true = drawn(panel(32, 4, 2))
    stored = rearrange(true, "drop user rx (pol column row) -> (user rx) (column row pol) drop", pol=2, row=4)
    path = save("h.npy", stored)
    said = doubts(path, panel(32, 2, 2), axes="user*rx,tx,drop", sizes={"rx": 2})
    assert said.endswith("system.num_rows=4")
    assert_array_equal(values(path, **advised(said)), values(save("true.npy", true), axes=AXES))


def test_without_a_stated_panel_each_order_that_fits_is_named(save):
    stored = rearrange(drawn(panel(32, 2, 2)), "... (pol column row) -> ... (pol row column)", pol=2, row=2)
    said = doubts(save("h.npy", stored))
    assert advised(said) == {"axes": "[drop,user,rx,pol*row*column]", "sizes": {"pol": 2, "row": 2}}
    assert said.endswith("in Sionna's order they look like system.num_rows=8 system.num_polarizations=2")


def test_axes_that_fix_the_panel_get_no_advice_that_would_be_refused(save):
    said = doubts(save("h.npy", drawn(panel(32, 4))), axes="drop,user,rx,row*column", sizes={"row": 2})
    assert "do not fit" in said and "system.num_rows" not in said


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("num_tx", [8, 16, 32])
def test_a_faulty_antenna_is_not_taken_for_a_panel(save, kind, num_tx):
    true = drawn(panel(num_tx), kind)
    for antenna, gain in ((3, 0), (num_tx // 2, 0), (num_tx - 2, 0.05), (4, np.nan), (3, -1)):
        path = save("h.npy", true * np.where(np.arange(num_tx) == antenna, gain, 1))
        assert "look like" not in doubts(path)


@pytest.mark.parametrize("num_tx", [8, 16])
def test_noise_is_not_taken_for_a_panel(save, num_tx):
    assert "look like" not in doubts(save("h.npy", gaussian(16, 4, 1, num_tx)))


def warned(path, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        ChannelFile(path, **options)
    return " ".join(str(item.message) for item in caught)


@pytest.mark.parametrize("axes", ["user,rx,tx,subcarrier", "deepmimo"])
@pytest.mark.parametrize("level", [4, 15, 300])
@pytest.mark.parametrize("is_constant", [True, False])
def test_loud_idle_subcarriers_are_named_and_the_others_are_not(save, axes, level, is_constant):
    band = rearrange(drawn(p.System(8, 4, 4, 1, num_subcarriers=32), count=8), "d s user rx tx -> (d user) rx tx s")
    idle = [0, 14, 15, 16, 17]
    band[..., idle] = level * gaussian(1 if is_constant else 32, 1, 8, 5)
    path = save("h.npy", band)
    said = warned(path, axes=axes, subcarrier="all")
    assert said.startswith("subcarrier 0, 14, 15, 16, 17 of") and "louder" in said and "below" not in said
    assert int(said.rpartition("=")[2]) not in idle
    assert warned(path, axes=axes, subcarrier=5) == ""


def test_the_pilots_of_a_comb_are_not_taken_for_idle(save):
    band = rearrange(drawn(p.System(8, 4, 4, 1, num_subcarriers=32), count=8), "d s user rx tx -> (d user) rx tx s")
    for gaps in (1e-9 * band, 0.01 * band, 0.01 * gaussian(*band.shape)):
        path = save("h.npy", np.where(np.arange(32) % 4, gaps, band))
        assert warned(path, axes="deepmimo", subcarrier=4) == ""
        assert "below the others" in warned(path, axes="deepmimo", subcarrier=5)


def test_an_offset_in_the_taps_is_told_from_passband_gains(save):
    said = warned(save("taps.npy", 0.5 + 0.5j + 0.02 * gaussian(12, 8, 16)), axes="user,tx,path")
    assert "nearly constant at 0.5+0.5j" in said and "passband" not in said
    for users in (1, 12):
        said = warned(save("gains.npy", gaussian(users, 1, 16).repeat(32, 1)), axes="user,tx,path")
        assert "passband" in said and "subtract" not in said


@pytest.mark.parametrize("noise", [0, 0.1])
def test_frames_of_a_still_capture_are_named(save, noise):
    drops = drawn(panel(16), count=40)
    phases = np.exp(1j * np.angle(gaussian(40, 4, 1, 1)))
    assert "still capture" in doubts(save("still.npy", drops[:1] * phases + noise * gaussian(*drops.shape)))
    assert doubts(save("drops.npy", drops)) == ""


@pytest.mark.parametrize("axes", [AXES, "user,user,rx,tx"])
def test_test_users_that_are_copies_of_training_users_are_counted(save, axes):
    drops = drawn(panel(16), count=50).astype(np.complex128)
    drops[::7, 0] *= axes == AXES  # users without a channel are no copies of each other
    assert doubts(save("fresh.npy", drops), axes=axes, split="test") == ""
    drops = drawn(panel(16), count=50).astype(np.complex128)
    drops[40:, 0] = 3 * drops[10:20, 2]
    path = save("reused.npy", drops)
    assert "25% of the users of the test part are copies" in doubts(path, axes=axes, split="test")
    assert doubts(path, axes=axes, split="train") == ""
