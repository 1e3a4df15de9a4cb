"""Slots that run and are not scored."""

import numpy as np
import pytest

CELL = ["study=cell", "system.num_tx=8", "system.num_rf=2", "system.num_users=2", "num_realizations=2", "method=rzf"]


def means(rows, folder):
    return {(row["metric"], row.get("user")): float(row["mean"]) for row in rows(folder) if row["mean"]}


@pytest.mark.parametrize("options", [["csi=noisy"], ["csi=pilots", "study.sounding_period=2", "study.mcs_table=1"]])
def test_the_scored_slots_are_the_rest_of_a_longer_run(options, evaluate, rows):
    pytest.importorskip("sionna")
    first, whole, rest = (
        means(rows, evaluate(*CELL, *options, f"study.num_slots={slots}", f"study.warm_up_slots={warm_up}", name=name))
        for name, (slots, warm_up) in enumerate([(4, 0), (10, 0), (6, 4)])
    )
    for metric in ("sum_rate", "net_rate", "scheduled_users", "power_w"):
        key = (metric, None)
        assert 6 * rest[key] == pytest.approx(10 * whole[key] - 4 * first[key])
    assert rest["sum_rate", None] != pytest.approx(whole["sum_rate", None])


@pytest.mark.parametrize("mismatch", ["drift", "none"])
def test_only_the_scored_slots_are_saved(mismatch, evaluate):
    words = [*CELL, f"mismatch={mismatch}", "save_tensors=true"]
    whole = evaluate(*words, "study.num_slots=5", name="whole")
    rest = evaluate(*words, "study.num_slots=2", "study.warm_up_slots=3", name="rest")
    with np.load(next(whole.glob("tensors/*"))) as all_slots, np.load(next(rest.glob("tensors/*"))) as scored:
        for name in ("H", "F_BB", "served"):
            np.testing.assert_allclose(scored[name], all_slots[name][:, -2:])
