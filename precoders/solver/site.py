"""The estimate that a method gets in a cell: each station as a link, together with the problem of the whole site."""

from dataclasses import dataclass, field, replace
from typing import TypeVar

import torch
from jaxtyping import Float
from torch import Tensor

from precoders.base.batching import map_tensors
from precoders.base.linalg import identity
from precoders.signals.estimate import Estimate
from precoders.solver.problem import Problem
from precoders.solver.stations import of_all_stations, own

Part = TypeVar("Part")


@dataclass(frozen=True)
class Site:
    """A site's problem, and how its stations were presented as links.

    Attributes:
        given: The stations' estimates of their own users, as the method was given them.
        gains: The factor on each user's power in `given`, by which the noise stands for the other stations too.
    """

    problem: Problem
    given: Estimate
    gains: Float[Tensor, "stations batch *band places"]

    def problem_for(self, estimate: Estimate) -> Problem:
        """The site's problem, with whatever the method has changed in its estimate since it was given it.

        A change reaches the links between each station and its own users. The links to other stations' users stay.
        """
        problem, given = self.problem, self.given
        if estimate.matrix.dtype != given.matrix.dtype:
            problem = _in_precision_of(estimate.matrix, problem)
            given = _in_precision_of(estimate.matrix, given)
        if estimate.front is not None:
            problem = problem.behind(of_all_stations(problem.split(estimate.front.basis), -3))
            given = replace(given, matrix=estimate.front.basis.mH @ given.matrix)
        links = problem.links
        is_taken = ~problem.is_empty.reshape(*self.gains.shape[:2], *(1,) * (self.gains.ndim - 3), -1)
        to_site = (is_taken / self.gains).to(links.error_var.dtype)

        def changed(values: Tensor, before: Tensor, after: Tensor, factor: Tensor, user_axis: int) -> Tensor:
            if after is before or torch.equal(after, before):
                return values
            change = problem.split(after - before) * factor
            shape = [*change.shape]
            shape[user_axis] = values.shape[user_axis]
            values = values.expand(shape).clone(memory_format=torch.contiguous_format)
            own(values, user_axis).add_(change)
            return values

        covariance = None
        if estimate.error_covariance is not None:
            before, factor = _covariance(given), to_site[..., None, None]
            covariance = changed(_covariance(links), before, estimate.error_covariance, factor, -3)
        links = replace(
            links,
            matrix=changed(links.matrix, given.matrix, estimate.matrix, to_site.sqrt()[..., None, None], -3),
            error_var=changed(links.error_var, given.error_var, estimate.error_var, to_site, -1),
            error_covariance=covariance,
        )
        return replace(problem, links=links)


@dataclass(frozen=True)
class SiteEstimate(Estimate):
    """An estimate with its `site`. The site survives `dataclasses.replace`, so a method may change the other fields."""

    site: Site | None = field(default=None, repr=False, metadata={"shared": True})


def estimated_site(estimate: Estimate) -> Site | None:
    """The site of this estimate. It has none on a link, or if it no longer has the site's stations and antennas."""
    whole = estimate.at_antennas
    if not isinstance(whole, SiteEstimate) or whole.site is None:
        return None
    return whole.site if whole.matrix.shape == whole.site.given.matrix.shape else None


def _covariance(estimate: Estimate) -> Tensor:
    """Its error covariance, which is white if it states none."""
    if estimate.error_covariance is not None:
        return estimate.error_covariance
    return estimate.error_var[..., None, None] * identity(estimate.matrix.shape[-1], estimate.matrix)


def _in_precision_of(like: Tensor, part: Part) -> Part:
    def converted(values: Tensor) -> Tensor:
        if values.is_complex():
            return values.to(like.dtype)
        return values.to(like.real.dtype) if values.is_floating_point() else values

    return map_tensors(converted, part)
