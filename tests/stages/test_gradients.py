"""Every public stage against finite differences, also where the channel has less than full rank."""

from dataclasses import replace

import pytest
import torch

import baselines as b
import precoders as p
from precoders.metrics.downlink import Downlink

FULL = p.System(8, 6, 3, phase_bits=None)
NARROW = replace(FULL, num_rf=3)  # a chain for each user, so that one eigenvector of each is all that is taken
COARSE = replace(FULL, phase_bits=3)
WIDE = replace(NARROW, num_subcarriers=2, num_rows=2, num_rx_rf=1)
PARTED = replace(FULL, num_rf=4, architecture="subarray")
RANKS = {
    "full": lambda h: h,
    "rank_one": lambda h: h[..., :1, :] * h[..., :, :1],
    "identical": lambda h: h[..., [0, 0, 2], :, :],
    "blocked": lambda h: h * torch.tensor([0, 1, 1])[:, None, None],
}


def scene_of(system, pilots=False, drift=False, history=1):
    csi = p.PilotCSI(system, 4, history=history) if pilots else p.PerfectCSI(history)
    mismatch = p.Moving() if history > 1 else p.Drift() if drift else p.NoMismatch()
    return p.Scenario(system, csi=csi, mismatch=mismatch, dtype=torch.complex128).draw(2, 5)


def method(make, system, **world):
    """The rate on a fixed channel, as a function of the sounding."""

    def case():
        scene, module = scene_of(system, **world), make(system).to(torch.float64)

        def rates(sounding):
            precoding = module(replace(scene.observation, sounding=sounding))
            return Downlink.of(scene.channel, precoding, 0.3, designed=True, band=system.band).rates()

        return rates, scene.observation.sounding

    return case


def estimator(make, system=FULL, **world):
    def case():
        observation, module = scene_of(system, pilots=True, **world).observation, make(system)

        def belief(sounding):
            estimate = module(replace(observation, sounding=sounding))
            return estimate.matrix + estimate.error_var[..., None, None]

        return belief, observation.sounding

    return case


def stage(function):
    return lambda: (function, scene_of(FULL).channel)


def received(channel):
    return channel[..., :3]


def factored(system):
    def product(channel):
        analog, baseband = p.HybridFactorization(system, 3, 1)(channel[..., 0, :].mT)
        return analog @ baseband

    return stage(product)


def robust(system, **options):
    stages = {"solver": p.StochasticWMMSE(4, 2), "factorization": p.HybridFactorization(system, 3, 1)}
    return p.Robust(system, **stages | options)


CASES = {
    "sum_rate": stage(lambda h: p.sum_rate(h, h[..., 0, :].mH, torch.tensor([0, 10]))),
    "LinearPrecoder": stage(lambda h: p.LinearPrecoder()(h[..., 0, :], 0.3)),
    "LinearPrecoder's loading": stage(lambda h: p.LinearPrecoder()(torch.ones(64, 2, 3).cumsum(-1).to(h), h.norm())),
    "WMMSE": stage(lambda h: p.WMMSE(1, 4)(h, 0.3)),
    "MMSECombiner": stage(lambda h: p.MMSECombiner()(received(h), 0.3)),
    "GradientCombiner": stage(lambda h: p.GradientCombiner(6)(received(h), 0.3)),
    "phase-only GradientCombiner": stage(lambda h: p.GradientCombiner(6, True)(received(h), 0.3)),
    "EVDPrecoder": stage(lambda h: p.EVDPrecoder(NARROW)(p.ChannelMoments()(p.Estimate(h, 0 * h[..., 0, 0].real)))),
    "exact HybridFactorization": factored(FULL),
    "coarse HybridFactorization": factored(COARSE),
    "narrow HybridFactorization": factored(NARROW),
    "DirtyPaperBound": stage(lambda h: b.DirtyPaperBound(5)(h, 0.3)),
    **{kind.__name__: estimator(kind) for kind in (p.PathEstimator, p.GridOMP, p.LMMSE, p.BayesEstimator)},
    **{kind.__name__: estimator(lambda s, kind=kind: kind(s, 2)) for kind in (p.MUSIC, p.ESPRIT)},
    "Tracker": estimator(lambda s: lambda seen: p.Tracker(s)(seen, p.PathEstimator(s)), history=4),
    "Proposed": method(p.Proposed, NARROW),
    "Proposed, two eigenvectors": method(p.Proposed, FULL),
    "Proposed, quantised": method(p.Proposed, replace(NARROW, phase_bits=4)),
    "Proposed, pilots and drift": method(p.Proposed, FULL, pilots=True, drift=True),
    "Proposed, band": method(p.Proposed, WIDE),
    "Proposed, sub-arrays": method(p.Proposed, PARTED),
    "Robust": method(robust, FULL),
    "Robust, quantised": method(robust, COARSE),
    "Robust, pilots and drift": method(robust, FULL, pilots=True, drift=True),
    "Robust, paths": method(lambda s: robust(s, estimator=p.PathEstimator(s)), COARSE, pilots=True, drift=True),
    **{kind.__name__: method(kind, NARROW) for kind in (b.PhasedZF, b.DigitalLinear, b.Codebook, b.SparseOMP)},
    **{kind.__name__: method(kind, NARROW) for kind in (b.PEAltMin, b.SohrabiYu, b.DigitalWMMSE)},
    "accelerated DigitalWMMSE": method(lambda s: b.DigitalWMMSE(s, 1, objective="proportional_fair"), FULL),
    "AltMin": method(lambda s: b.AltMin(s, 2, 2), NARROW),
    "Unfolded": method(lambda s: b.Unfolded(s, 3, fixed_step=0.1), NARROW),
    "DLP": method(b.DLP, p.System(num_users=3, num_rf=3, phase_bits=None)),
}
# There the function jumps, so the gradient only has to be finite. Of two identical users, rounding decides which one
# WMMSE serves and what zero forcing gives; beyond a channel's rank, it decides the eigenvectors.
JUMPS = {(name, "identical") for name in ("narrow HybridFactorization", "Robust", "Robust, quantised", "DigitalWMMSE")}
JUMPS |= {
    (name, "identical") for name in ("PhasedZF", "DLP", "SparseOMP", "AltMin", "PEAltMin", "SohrabiYu", "Unfolded")
}
JUMPS |= {
    (name, "rank_one") for name in ("Proposed, two eigenvectors", "Proposed, pilots and drift", "Robust, quantised")
}


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_is_that_of_finite_differences(name, rank, generator):
    function, point = CASES[name]()
    direction = torch.randn(point.shape, dtype=point.dtype, generator=generator)
    free = point.clone().requires_grad_()
    output = function(RANKS[rank](free))
    weights = torch.randn(output.shape, dtype=point.dtype, generator=generator)

    def loss(moved):
        return (weights * function(RANKS[rank](moved))).real.sum()

    (gradient,) = torch.autograd.grad((weights * output).real.sum(), free)
    assert gradient.isfinite().all() and gradient.abs().max() < 1e6
    if (name, rank) not in JUMPS:
        with torch.inference_mode():
            slope = (loss(point + 1e-6 * direction) - loss(point - 1e-6 * direction)) / 2e-6
        assert float((gradient.conj() * direction).real.sum()) == pytest.approx(float(slope), rel=1e-3, abs=1e-5)


@pytest.mark.parametrize("name", ["Proposed", "Robust", "WMMSE", "Unfolded"])
def test_orthogonal_users_of_equal_strength_have_a_finite_gradient(name):
    function, point = CASES[name]()
    channel = torch.eye(8, dtype=point.dtype)[:6].view(3, 2, 8).expand_as(point).clone().requires_grad_()
    assert torch.autograd.grad(function(channel).real.sum(), channel)[0].isfinite().all()


@pytest.mark.parametrize("rank", RANKS)
@pytest.mark.parametrize("make", [p.Proposed, b.Unfolded, robust])
def test_single_precision_is_finite_too(make, rank):
    scene = p.Scenario(FULL, csi=p.PerfectCSI(), mismatch=p.NoMismatch()).draw(4, 10)
    channel = RANKS[rank](scene.channel).clone().requires_grad_()
    p.sum_rate(scene.channel, make(FULL)(p.Observation(channel, 0.1)).matrix, 10).sum().backward()
    assert channel.grad.isfinite().all()


@pytest.mark.parametrize(
    ("make", "system", "name"),
    [
        (robust, COARSE, "GradualRounding"),
        (lambda s: robust(s, ascent=p.RateAscent(s, 2)), WIDE, "RateAscent"),
        (lambda s: b.DBP(s, p.PowerModel()), NARROW, "DBP"),
    ],
)
def test_a_stage_without_a_gradient_runs_and_says_so_in_backward(make, system, name):
    function, point = method(make, system, pilots=True)()
    rates = function(point.clone().requires_grad_())
    torch.testing.assert_close(rates, function(point))
    with pytest.raises(p.InputError, match=f"^{name} has no gradient"):
        rates.sum().backward()


def test_straight_through_keeps_the_grid_and_passes_the_gradient(generator):
    phase = torch.randn(4, 2, generator=generator, requires_grad=True)
    plain, passed = (p.phase_shifters(phase, 2, straight_through=flag) for flag in (False, True))
    assert torch.equal(plain, passed)
    assert not torch.autograd.grad(plain.imag.sum(), phase)[0].any()
    torch.testing.assert_close(torch.autograd.grad(passed.imag.sum(), phase)[0], plain.real)
