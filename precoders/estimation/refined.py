"""The belief after pilots through the F_RF in use, which measure its chains as they really are."""

from dataclasses import replace

from jaxtyping import Complex
from torch import Tensor

from precoders.base.linalg import (
    diagonal,
    energy,
    identity,
    per_user,
    positive,
    power,
    regularize,
    solve_hermitian,
    whitener,
)
from precoders.estimation.paths import PathEstimator
from precoders.radio.network import Response
from precoders.radio.system import System
from precoders.signals.estimate import Estimate
from precoders.signals.observation import Observation
from precoders.solver.ensemble import WHITE_SHARE


def refined_estimate(
    system: System,
    prior: Estimate | None,
    response: Response,
    measured: Observation,
    colour: Complex[Tensor, "... tx tx"] | None = None,
) -> Estimate:
    """A Kalman step on each user's channel behind F_RF. In all other directions the prior stays.

    What the measurement differs by beyond the stated errors counts as a white error of the prior. So it prevails where
    an estimator is too sure, or where a cell's channel has moved since its sounding.

    Args:
        prior: At the antennas; `None` if nothing is known.
        response: F_RF as it was set.
        measured: `(H + N) F_RF` through the real phase shifters, with the variance of N.
        colour: In a network, the covariance of the other sites' pilots over that variance.
    """
    band, sizes = system.band, system.impairments
    if prior is None:
        prior = Estimate(measured.sounding.new_zeros(*measured.sounding.shape[:-1], system.num_tx), 0.0)  # type: ignore[arg-type]

    def over_band(values: Tensor) -> Tensor:
        return band.shared(band.mean(values.expand(prior.matrix.shape[:-2]), -2), -2)[..., None, None]

    to_basis = whitener(response.matrix)
    basis = (response.matrix @ to_basis).unsqueeze(-3)
    scattering = sizes.shifter_var * (to_basis.mH * power(response.matrix).sum(-2)[..., None, :]) @ to_basis
    scattering = scattering.unsqueeze(-3)
    eye = identity(basis.shape[-1], basis)
    level = over_band(power(prior.matrix).mean((-2, -1)) + prior.error_var)
    noise = eye + scattering
    if colour is not None:
        noise = noise + basis.mH @ band.shared(colour, -3).unsqueeze(-3) @ basis
    noise = over_band(measured.user_error_var) * noise + sizes.reciprocity_var * level * eye
    doubt = level * scattering + over_band(prior.error_var) * eye * (
        1 if prior.error_covariance is None else WHITE_SHARE
    )
    if prior.error_covariance is not None:
        doubt = doubt + basis.mH @ prior.error_covariance @ basis

    surprise = per_user(measured.sounding, to_basis) - prior.matrix @ basis
    is_used = (power(to_basis).sum(-2) > 0).unsqueeze(-2)
    excess = (power(surprise).mean(-2) - diagonal(doubt + noise)) * is_used
    doubt = doubt + over_band(excess.sum(-1) / is_used.sum(-1).clamp_min(1)).clamp_min(0) * eye
    gain = solve_hermitian(regularize(doubt + noise), doubt)
    matrix = prior.matrix + surprise @ gain @ basis.mH

    left = noise @ gain
    left = (left + left.mH) / 2
    error_var = (diagonal(left) * is_used).sum(-1) / is_used.sum(-1).clamp_min(1)
    white = error_var[..., None, None]
    covariance = basis @ (left - white * eye) @ basis.mH + white * identity(system.num_tx, basis)
    error_var = error_var.expand(matrix.shape[:-2])
    return replace(prior, matrix=matrix, error_var=error_var, error_covariance=covariance, is_refined=True)


def along_paths(system: System, prior: Estimate, refined: Estimate) -> Estimate:
    """The refined estimate for a design under drift, with the correction moved into the gains and angles of the paths.

    The drift model moves the paths, and takes the rest of the matrix to stay nearly as it is. A correction that is
    left in that rest is mostly noise, at which the design would aim its nulls. It is kept only in the share that the
    errors of the phase shifters can explain.
    """
    assert prior.paths is not None
    path_estimator = PathEstimator(system)
    before = path_estimator.follow(prior.paths, prior.matrix, prior.error_var)
    after = path_estimator.follow(prior.paths, refined.matrix, prior.error_var)
    with_new_paths = prior.matrix - before.matrix() + after.matrix()
    scattered = system.impairments.shifter_var * power(prior.matrix).mean((-2, -1))
    kept_share = (scattered / positive(scattered + prior.error_var))[..., None, None]
    return replace(refined, matrix=with_new_paths + kept_share * (refined.matrix - with_new_paths), paths=after)


def carried_forward(system: System, predicted: Estimate, sounded: Estimate, refined: Estimate) -> Estimate:
    """A prediction with what the refining slots have added to the estimate, as far as the channel has stayed since."""
    band = system.band
    overlap = band.mean((sounded.matrix.conj() * predicted.matrix).sum((-2, -1)), -2)
    kept = band.shared(overlap / positive(band.mean(energy(sounded.matrix), -2)), -2)
    level = band.shared(band.mean(power(predicted.matrix).mean((-2, -1)), -2), -2)
    unmeasured = system.impairments.shifter_var * level * (1 - power(kept)).clamp_min(0)
    covariance = None if predicted.error_covariance is None else regularize(predicted.error_covariance, unmeasured)
    matrix = predicted.matrix + kept[..., None, None] * (refined.matrix - sounded.matrix)
    error_var = predicted.error_var + unmeasured
    return replace(predicted, matrix=matrix, error_var=error_var, error_covariance=covariance, is_refined=True)
