"""An observation that carries its estimate, so that several methods, or a cell's scheduler and method, share one."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields

import torch
from torch import Tensor

from precoders.signals.estimate import Estimate
from precoders.signals.observation import Observation


@dataclass(frozen=True)
class SharedEstimate:
    """An estimate, and the sounding from which it was made."""

    estimate: Estimate
    sounding: Tensor


@dataclass(frozen=True)
class EstimatedObservation(Observation):
    """An observation with a `shared` estimate, which survives `dataclasses.replace`."""

    shared: SharedEstimate | None = field(default=None, repr=False, metadata={"shared": True})


def with_estimate(observation: Observation, estimate: Estimate) -> Observation:
    """The same observation, from which a method takes this estimate in place of making its own."""
    values = {field.name: getattr(observation, field.name) for field in fields(Observation)}
    return EstimatedObservation(**values, shared=SharedEstimate(estimate, observation.sounding))


def known_estimate(observation: Observation) -> Estimate | None:
    """The observation's shared estimate, unless it has none or the values of its sounding have been changed."""
    if not isinstance(observation, EstimatedObservation) or observation.shared is None:
        return None
    sounding, original = observation.sounding, observation.shared.sounding
    is_unchanged = sounding.dtype == original.dtype and torch.equal(sounding, original)
    return observation.shared.estimate if is_unchanged else None


def believed(estimate: Callable[[Observation], Estimate], observation: Observation) -> Estimate:
    """The `known_estimate`, or else the one that the function `estimate` makes now."""
    return known_estimate(observation) or estimate(observation)
