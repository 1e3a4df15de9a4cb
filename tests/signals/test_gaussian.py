import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from precoders import BivariateGaussian, InputError


@given(st.floats(0.1, 20), st.floats(1, 90), st.floats(-0.95, 0.95))
def test_density_is_scipys_and_entropy_is_its_integral(std_angle, std_phase, rho):
    model = BivariateGaussian.from_degrees(std_angle, std_phase, rho)
    a, b = math.radians(std_angle), math.radians(std_phase)
    axis = torch.linspace(-8, 8, 201, dtype=torch.float64)
    points = torch.cartesian_prod(a * axis, b * axis)
    reference = stats.multivariate_normal(cov=[[a * a, rho * a * b], [rho * a * b, b * b]]).logpdf(points.numpy())
    np.testing.assert_allclose(model.log_density(points), reference, rtol=1e-8, atol=1e-8)
    assert float(model.entropy()) == pytest.approx(-np.sum(np.exp(reference) * reference) * a * b * 0.08**2, abs=1e-6)


def test_correlation_lowers_the_entropy():
    model = BivariateGaussian.from_degrees(10, 60, 0.7)
    assert float(model.entropy() - model.angle_entropy() - model.phase_entropy()) == pytest.approx(-0.337, abs=1e-3)


def test_samples_have_the_conditional_moments(generator):
    model = BivariateGaussian.from_degrees(10, 60, 0.7)
    angle, phase = model.sample((400_000,), generator).T
    near = phase[(angle - 0.1).abs() < 0.005]
    mean, variance = model.conditional(torch.tensor(0.1))
    assert float(near.mean()) == pytest.approx(float(mean), abs=0.03)
    assert float(near.var()) == pytest.approx(float(variance), rel=0.05)


def test_fit_divides_by_n_and_weights_count_as_repeats(generator):
    samples = torch.randn(5, 2, generator=generator, dtype=torch.float64)
    counts = torch.tensor([1, 3, 0, 2, 1])
    fit = BivariateGaussian.fit(samples, counts.double())
    repeated = samples.repeat_interleave(counts, 0).numpy()
    np.testing.assert_allclose([fit.mean_angle, fit.mean_phase], repeated.mean(0))
    np.testing.assert_allclose([fit.std_angle, fit.std_phase], repeated.std(0))
    np.testing.assert_allclose(fit.rho, np.corrcoef(repeated.T)[0, 1])


def test_a_degenerate_fit_has_no_nan_and_no_density():
    fit = BivariateGaussian.fit(torch.zeros(8, 2))
    assert (float(fit.rho), float(fit.entropy())) == (0, -math.inf)
    with pytest.raises(InputError, match="density"):
        fit.log_density(torch.zeros(2))
