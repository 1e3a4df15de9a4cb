"""A program on the public API of the first release. `python -m tests.released.program` prints its values."""

import json

import torch

import baselines as b
import precoders as p
from precoders.files import ChannelFile
from precoders.metrics import Measurement, Probe


class OwnMethod(p.Method):
    def design(self, prepared, noise_var):
        rows = prepared.matrix[:, :, 0, :]
        analog = p.phase_shifters(rows.mH.angle(), self.system.phase_bits)
        baseband = torch.linalg.inv(rows @ analog)
        baseband = baseband / (analog @ baseband).norm(dim=(1, 2), keepdim=True)
        return self.complete(p.Precoding(baseband, analog), prepared, noise_var)


class OwnEstimator(torch.nn.Module):
    def forward(self, observation):
        matrix = observation.sounding @ torch.linalg.pinv(observation.pilot_matrix.mH)
        return p.Estimate(matrix, observation.user_error_var)


class OwnProbe(Probe):
    def forward(self, trial):
        yield Measurement("first_rate", trial.downlink.rates()[:, 0])
        yield Measurement("first_gain", (trial.scene.channel[:, 0] @ trial.precoding.matrix).norm(dim=(1, 2)))
        yield Measurement("first_angle", trial.paths.angles[:, 0, 0])


def values():
    found = {}

    def keep(name, tensor):
        found[name] = [list(tensor.shape), float(tensor.abs().double().mean())]

    def score(name, method, scene):
        precoding = method(scene.observation)
        keep(name, p.sum_rate(scene.channel, precoding.matrix, 10))
        keep(f"{name} baseband", precoding.baseband.norm(dim=-2, keepdim=True))
        keep(f"{name} combiner", precoding.combiner)
        keep(f"{name} estimate", precoding.estimate.matrix)
        keep(f"{name} watts", p.PowerModel().consumption(precoding))

    system = p.System(16, 6, 3, 2, 1, 0.5, 4, None)
    scene = p.Scenario(system, None, None, None, torch.complex128, "cpu").draw(4, 10, 1, 1)
    methods = {
        "proposed": p.Proposed(system),
        "pooled": p.Proposed(system, analog=p.EVDPrecoder(system, "pooled", 3)),
        "cluster": p.Proposed(system, analog=p.EVDPrecoder(system, "cluster")),
        "gradient": p.Proposed(system, combiner=p.GradientCombiner(10)),
        "robust": p.Robust(system, p.PathEstimator(system), None, None, p.StochasticWMMSE(6, 4, 0.8, 0)),
        "dbp": b.DBP(system, p.PowerModel(), True, 4),
        "phased_zf": b.PhasedZF(system, p.GridOMP(system)),
        "omp": b.SparseOMP(system, 4, True),
        "altmin": b.AltMin(system, 3, 2),
        "rzf": b.DigitalLinear(system, "rzf", "total", p.LMMSE(system)),
        "wmmse": b.DigitalWMMSE(system, 5),
        "own": OwnMethod(system, OwnEstimator()),
        "own estimator": p.Proposed(system, OwnEstimator()),
    }
    for name, method in methods.items():
        score(name, method, scene)
    keep("dpc", b.DirtyPaperBound(5)(scene.channel, 0.1))
    keep("paths", scene.paths.matrix())
    keep("snapshots", scene.snapshots)

    worlds = {
        "clustered": (p.ClusteredChannel(system), p.NoisyCSI(-15), p.Offset(3)),
        "rayleigh": (p.RayleighChannel(system), p.PerfectCSI(), p.Drift(0.5, 10, 0.2)),
        "moving": (p.CorrelatedChannel(system, 3, los_share=0.5), p.PilotCSI(system, 3, 20, 1, 5, 2), p.Moving()),
        "still": (p.CorrelatedChannel(system, distance_m=10), p.PerfectCSI(), p.NoMismatch()),
    }
    for name, world in worlds.items():
        drawn = p.Scenario(system, *world, torch.complex128).draw(3, 10)
        score(name, p.Proposed(system, tracker=p.Tracker(system)), drawn)
        score(f"{name} robust", p.Robust(system, p.PathEstimator(system), user_weights=[1, 2, 1]), drawn)

    estimate = p.DriftModel(system)(p.PathEstimator(system)(scene.observation), scene.observation)
    moments = p.ChannelMoments()(estimate)
    analog = p.EVDPrecoder(system)(moments)
    equivalent = moments.through(torch.linalg.qr(analog)[0])
    target = p.WMMSE(1, 5)(estimate.matrix, 0.1)
    keep("entropy", estimate.drift.entropy())
    keep("mean", moments.mean)
    keep("analog", analog.real)
    keep("baseband", p.MMSEBaseband(system)(equivalent, torch.ones_like(equivalent.mean[..., :1]), 0.1))
    keep("combiner", p.MMSECombiner()(estimate.matrix @ target[:, None], 0.1))
    keep("stochastic", p.StochasticWMMSE(3, 2)(estimate, 0.1, target)[0])
    keep("factors", p.HybridFactorization(system, 4, 1, 2)(target)[1])
    keep("linear", p.LinearPrecoder()(estimate.matrix[:, :, 0], 0.3))
    keep("response", p.array_response(torch.tensor([0.3]), 5, 0.4).imag)
    keep("own paths", p.Paths(torch.tensor([[0.1, 0.4]]), torch.tensor([[[1, 2j]]]), 8, 0.4).matrix())
    keep("beams", p.Paths.from_beams(scene.channel).gains)
    keep("unbatched", p.Proposed(system)(p.Observation(scene.channel[0], 0.1)).matrix)
    keep("two batch axes", p.Proposed(system)(p.Observation(scene.channel[None], 0.1)).matrix)

    default = p.System()
    score("dlp", b.DLP(default), p.Scenario(default, dtype=torch.complex128).draw(2, 10))
    keep("file", ChannelFile("examples/uma_sample.npy").read(torch.arange(2)))
    stored = p.FileChannel(default, "examples/uma_sample.npy")
    keep("stored", p.Scenario(stored.system, stored, p.PerfectCSI(), p.NoMismatch()).draw(2, 10).channel)
    found["fingerprint"] = [list(stored.fingerprint[:12]), 0]
    return found


if __name__ == "__main__":
    print("{\n" + ",\n".join(f"{json.dumps(name)}: {json.dumps(value)}" for name, value in values().items()) + "\n}")
