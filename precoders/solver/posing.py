"""Between a `Problem` and the stages, which take one link's `Estimate`.

A station of a site is given to them as a link, to which the other stations are noise. Its `SiteEstimate` has the site,
so a stage that poses its problem from that estimate gets the whole site's, with its weights.
"""

from dataclasses import replace

import torch
from jaxtyping import Float
from torch import Tensor

from precoders.base.batching import map_tensors
from precoders.signals.estimate import Estimate
from precoders.signals.slot import outside_power
from precoders.signals.transmitter import IDEAL, Transmitter
from precoders.solver.problem import Problem
from precoders.solver.receivers import Noise, Weights
from precoders.solver.site import Site, SiteEstimate, estimated_site
from precoders.solver.stations import by_station


def site_problem(estimate: Estimate) -> Problem | None:
    """The problem of the estimate's site as the cell posed it, or `None` for the estimate of a link."""
    site = estimated_site(estimate)
    return None if site is None else site.problem


def posed(estimate: Estimate, noise_var: Noise, weights: Weights = None, transmitter: Transmitter = IDEAL) -> Problem:
    """The problem of the estimate's site, or else of this link. A site has weights of its own."""
    site = estimated_site(estimate)
    if estimate.is_refined:
        transmitter = replace(transmitter, is_measured=True)
    if site is None:
        if isinstance(weights, Tensor) and weights.ndim > estimate.matrix.ndim - 2:  # with an axis for the samples
            weights = weights.squeeze(-2)
        links = replace(estimate, error_var=estimate.error_var.expand(estimate.matrix.shape[:-2]), front=None)
        return Problem(map_tensors(lambda values: values[None], links), noise_var, weights, None, transmitter)
    return replace(site.problem_for(estimate), noise_var=noise_var, transmitter=transmitter)


def standing_for(problem: Problem, estimate: Estimate) -> Estimate:
    """This estimate of the stations as links, from which `posed` gives the problem."""
    covariance, is_refined = estimate.error_covariance, problem.transmitter.is_measured
    # These copies show what a method changes in place.
    given = Estimate(estimate.matrix.clone(), estimate.error_var.clone(), error_covariance=covariance)
    site = Site(problem, given, _gains_as_links(problem))
    return SiteEstimate(
        estimate.matrix, estimate.error_var, error_covariance=covariance, is_refined=is_refined, site=site
    )


def as_a_link(estimate: Estimate) -> Estimate:
    """This estimate without its site, for a method that knows of one link."""
    return replace(estimate, site=None) if isinstance(estimate, SiteEstimate) else estimate


def as_links(problem: Problem) -> Estimate:
    """Each station's belief about its own users, scaled so that the noise stands for the other stations too."""
    return standing_for(problem, map_tensors(problem.joined, problem.own.scaled(_gains_as_links(problem))))


def _gains_as_links(problem: Problem) -> Float[Tensor, "stations batch *band places"]:
    """The `noise_shares`, with an axis of length 1 for any band."""
    error_var = problem.own.error_var
    return noise_shares(problem).reshape(*error_var.shape[:2], *(1,) * (error_var.ndim - 3), -1)


def alone(problem: Problem) -> Problem:
    """Each station as a problem of its own, along the batch, which spares nobody else's users."""

    def apart(values: Tensor) -> Tensor:
        return by_station(values, problem.num_stations, -1).flatten(0, 1)

    own = as_links(problem)
    links = Estimate(own.matrix, own.error_var, error_covariance=own.error_covariance)
    return replace(
        problem,
        links=map_tensors(lambda values: values[None], links),
        weights=apart(problem.weights) if isinstance(problem.weights, Tensor) else problem.weights,
        ceilings=None if problem.ceilings is None else apart(problem.ceilings),
        neighbours=None,
        held=problem.held and map_tensors(lambda values: values.flatten(0, 1)[None], problem.held),
    )


def noise_shares(problem: Problem) -> Float[Tensor, "stations batch places"]:
    """The noise's share of all that disturbs a user from outside its station, as far as `outside_power` tells."""
    links, stations = problem.links, problem.num_stations
    by_drop = Estimate(links.matrix.transpose(0, 1), links.error_var.transpose(0, 1))
    users = links.matrix.shape[-3]
    station = torch.arange(users, device=links.matrix.device)[None] * stations // users
    return by_station(problem.noise_var / (problem.noise_var + outside_power(by_drop, station)), stations, -1)
