"""Whether a system's panel is the one on which a file's channels were taken."""

import math

import torch
from jaxtyping import Complex
from torch import Tensor

from precoders.base.linalg import energy, power
from precoders.base.randomness import complex_normal, seeded
from precoders.channels.antenna_orders import Overrides, other_order, system_overrides
from precoders.estimation.near_field import RAYLEIGH_PHASE, curvature, edge_phase
from precoders.estimation.paths import PathEstimator
from precoders.radio.system import System

Users = Complex[Tensor, "users rx tx"]
_FEWEST_ANTENNAS = 8
_FEWEST_USERS = 4
_FITTED_USERS = 16
_LIKE_NOISE_DB = 2
_FEWEST_CURVED_USERS = 16
_CURVED_STANDARD_ERRORS = 3.5
_MOST_EDGE_PHASE = 16


def misfit(system: System, channels: Users, overrides: Overrides = system_overrides) -> str | None:
    """A warning, if the channels fit another panel or order of antennas, or show no more paths than noise has."""
    channels = channels[channels.abs().amax((-2, -1)) > 0]
    if system.num_tx < _FEWEST_ANTENNAS or len(channels) < _FEWEST_USERS:
        return None
    channels = channels / channels.abs().amax((-2, -1), keepdim=True)
    array = "a uniform linear array" if system.panel.num_lines == 1 else "this panel"
    if advice := other_order(system.panel, channels.to(torch.complex64), overrides):
        return f"the channels do not fit {array}, so pilots, codebooks and drift models will do badly; {advice}"
    fitted = channels[:_FITTED_USERS, :4].to(torch.complex64)
    left = _unexplained_db(system, fitted)
    if left > _unexplained_db(system, complex_normal(fitted.shape, seeded("design")).to(fitted)) - _LIKE_NOISE_DB:
        return (
            f"paths on {array} leave {10 ** (left / 10):.0%} of the energy unexplained, about as in noise, so pilots "
            "and drift models will do badly; check channel.axes, and whether the array is uniform and calibrated"
        )
    return None


def unexpected_curvature(system: System, channels: Users) -> str | None:
    """A warning, if the users' strongest waves are clearly curved, and the estimators would not look for that."""
    channels = channels[channels.abs().amax((-2, -1)) > 0]
    panel = system.panel
    if panel.columns < _FEWEST_ANTENNAS or len(channels) < _FEWEST_CURVED_USERS:
        return None
    phases = torch.linspace(-_MOST_EDGE_PHASE, _MOST_EDGE_PHASE, 129).to(channels.real)
    flattened = channels[:, :4] * curvature(panel, phases).conj()[:, None, None]
    lines = panel.to_lines(flattened / channels.abs().amax((-2, -1), keepdim=True)).flatten(-3, -2)
    peaks = power(torch.fft.fft(lines, 8 * panel.columns)).sum(-2).amax(-1)
    found = phases[peaks.argmax(0)]
    # Scattering bends a beam by chance, but as often one way as the other.
    lead = float(found.sign().sum() / len(found) ** 0.5)
    if abs(lead) < _CURVED_STANDARD_ERRORS or abs(float(found.median())) <= RAYLEIGH_PHASE:
        return None
    most = float((found * math.copysign(1, lead)).quantile(0.9))
    nearest_m = edge_phase(system.fitted(min_distance_m=1.0)) / most
    remedies = ["channel.conjugate the other way"] * (lead < 0)
    remedies += [f"system.min_distance_m={nearest_m:.2g}"] * (system.min_distance_m is None)
    if not remedies:
        return None
    return f"the wavefronts are curved, which the estimators will miss; set {' and '.join(remedies)}"


def _unexplained_db(system: System, channels: Users) -> float:
    """The users' mean, with a path for every four antennas, and at most 16."""
    single = system.fitted(num_subcarriers=1, num_delays=0)
    paths = max(1, min(16, system.num_tx // 4) // system.num_polarizations)
    fitted = PathEstimator(single, paths, refinements=1).resolve(channels, channels.real.new_zeros(()))
    return float(10 * (energy(channels - fitted.matrix()) / energy(channels)).clamp(1e-3, 1).log10().mean())
