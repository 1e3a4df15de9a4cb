import pytest

pytestmark = pytest.mark.inference
SMALL = [
    "experiment=tracking",
    "csi.history=16",
    "study.warm_up=4",
    "study.validation_realizations=3",
    "num_realizations=3",
]


def means(rows, folder, policy, metric):
    return [float(row["mean"]) for row in rows(folder, method=f"proposed, {policy}", metric=metric)]


def test_a_trigger_that_always_fires_is_period_one_and_pays_its_overhead(evaluate, rows):
    words = [*SMALL, "study.periods=[1,4]", "study.thresholds=[-1000,1000]", "study.max_period=4"]
    paid, free = evaluate(*words), evaluate(*words, "study.sounding_cost=0", name="free")
    assert means(rows, paid, "fixed period", "candidate_soundings") == [1, 0.25]
    periodic = means(rows, paid, "fixed period", "candidate_net_rate")
    assert means(rows, paid, "entropy trigger", "candidate_net_rate") == pytest.approx(periodic, rel=0.01)
    assert periodic[0] == pytest.approx(means(rows, free, "fixed period", "candidate_net_rate")[0] * (1 - 8 * 0.0238))


def test_faster_users_trigger_more_soundings(evaluate, rows):
    words = [*SMALL, "study.periods=[2]", "study.thresholds=[-5]"]
    slow, fast = (evaluate(*words, f"mismatch.speeds=[{speed}]", name=str(speed)) for speed in (0.05, 2))
    assert means(rows, fast, "entropy trigger", "candidate_soundings") > [
        1.5 * means(rows, slow, "entropy trigger", "candidate_soundings")[0]
    ]
