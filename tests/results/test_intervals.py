import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

from precoders.results.intervals import interval, median_interval
from precoders.results.rows import summarize
from precoders.studies.series import Series
from tests.oracles import user_rates


def coverage(ends, truth):
    ends = np.array(ends)
    return np.mean((ends[:, 1] <= truth) & (truth <= ends[:, 2]))


@pytest.mark.parametrize(("metric", "truth"), [("sum_rate", 1), ("nmse_db", 0)])
def test_intervals_cover_the_truth_95_times_in_100(metric, truth):
    samples = np.random.default_rng(0).gamma(4, 1 / 4, (2000, 50))
    assert coverage([interval(metric, x) for x in samples], truth) == pytest.approx(0.95, abs=0.015)


@pytest.mark.parametrize("count", [6, 30, 250])
def test_a_medians_interval_covers_it_under_a_heavy_tail(count):
    samples = np.random.default_rng(0).lognormal(0, 5, (2000, count))
    found = [median_interval(x) for x in samples]
    np.testing.assert_allclose([x[0] for x in found], np.median(samples, 1))
    assert 0.935 < coverage(found, 1) < 0.98  # 0.95 less three standard errors


def test_the_interval_of_a_median_of_100_is_the_tabulated_one():
    assert median_interval(np.arange(1.0, 101)) == (50.5, 40, 61)


def test_one_loud_realisation_moves_the_mean_and_not_the_median():
    values = np.array([0.01] * 99 + [1000])[:, None]
    mean, median = summarize([Series("zf", "null_depth_db", {"snr_db": 0}, np.arange(100), values)])
    assert (mean.metric, round(mean.mean)) == ("null_depth_db", 10)
    assert (median.metric, median.mean, median.low, median.high) == ("median_null_depth_db", -20, -20, -20)


@pytest.mark.parametrize("events", [0, 3, 50])
def test_an_outage_has_the_exact_binomial_interval(events):
    expected = scipy.stats.binomtest(events, 50).proportion_ci()
    assert interval("null_outage", (np.arange(50) < events).astype(float))[1:] == pytest.approx(expected)


@given(st.lists(st.tuples(st.integers(0, 512), st.integers(0, 512)), min_size=2, max_size=40), st.integers(10, 20))
def test_fewer_errors_never_give_a_higher_upper_end(errors, bits):
    fewer, more = sorted(np.array(errors).T / 2**bits, key=np.sum)
    assert interval("ber", fewer)[2] <= interval("ber", more)[2]


def test_one_error_does_not_look_better_than_none():
    assert interval("ber", np.zeros(500))[2] < interval("ber", np.eye(500)[0] / 16384)[2]


@pytest.mark.parametrize("count", [50, 500])
@pytest.mark.parametrize(
    ("rates", "shares"),
    [
        ([0, 0.5], [0.999, 0.001]),
        ([0, 0.5], [0.9, 0.1]),
        ([1e-6, 0.25], [0.995, 0.005]),
        ([1e-5, 1e-3, 0.1], [0.8, 0.19, 0.01]),
        ([0.01, 0.3], [0.5, 0.5]),
    ],
)
def test_the_ber_interval_covers_clustered_errors(rates, shares, count):
    random = np.random.default_rng(0)
    samples = random.binomial(8192, random.choice(rates, (1000, count), p=shares)) / 8192
    assert coverage([interval("ber", x) for x in samples], np.dot(rates, shares)) >= 0.95


def test_the_median_sinr_is_not_decided_by_each_realisations_strongest_stream(evaluate, rows):
    folder = evaluate("method=dlp", "mismatch=offset", "snr_db=[20]", "num_realizations=50", "save_tensors=true")
    (saved,) = map(np.load, (folder / "tensors").iterdir())
    rates = [user_rates(h, f, 0.01) for h, f in zip(saved["H"], saved["F_RF"] @ saved["F_BB"], strict=True)]
    levels = 10 * np.log10(2 ** np.array(rates) - 1)
    found = float(rows(folder, metric="median_sinr_db")[0]["mean"])
    assert found == pytest.approx(np.median(levels), abs=1)
    assert found < float(rows(folder, metric="sinr_db")[0]["mean"]) - 8
