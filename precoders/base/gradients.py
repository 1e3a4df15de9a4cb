"""What autograd needs beyond torch's own rules."""

import functools
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from typing import Any, ParamSpec, TypeVar

import torch
from jaxtyping import Float
from torch import Tensor, nn

from precoders.base.batching import map_tensors
from precoders.base.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def with_gradient_of(value: Tensor, stand_in: Tensor) -> Tensor:
    """`value`, through which gradients flow as through `stand_in`."""
    return value.detach() + (stand_in - stand_in.detach())


def root(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """The square root, with the slope 0 in place of infinity at 0."""
    return torch.where(x > 0, x, 1).sqrt() * (x > 0) if x.requires_grad else x.sqrt()


def kept(buffer: Tensor) -> Tensor:
    """A tensor that is about to be overwritten in place, as a copy if autograd may still need it."""
    return buffer.clone() if torch.is_grad_enabled() else buffer


class RealWeights(nn.Module):
    """A module whose weights stay real under `.to(torch.complex64)`, which then sets their precision alone."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        def kept_real(tensor: Tensor) -> Tensor:
            changed = fn(tensor)
            return changed.real.contiguous() if changed.is_complex() and not tensor.is_complex() else changed

        return super()._apply(kept_real, recurse)


def without_gradient(reason: str) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """For a `forward` that has no useful gradient. It still runs on any input, and `backward` through it stops."""

    def decorate(forward: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(forward)
        def guarded(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
            source = _needing_gradient((*arguments, *named.values())) if torch.is_grad_enabled() else None
            with torch.no_grad():
                result = forward(*arguments, **named)
            if source is None:
                return result
            message = f"{type(arguments[0]).__name__} has no gradient, as {reason}; detach its input"

            def barred(value: Tensor) -> Tensor:
                return _Barrier.apply(value, source, message)

            return _map_result(barred, result)

        return guarded

    return decorate


def untraced(rounds: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For many small steps. Where gradients are off, inference mode makes them a sixth faster."""

    @functools.wraps(rounds)
    def run(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result:
        if torch.is_grad_enabled():
            return rounds(*arguments, **named)
        with torch.inference_mode():
            result = rounds(*arguments, **named)
        return _map_result(Tensor.clone, result)  # which a caller may change, or take gradients through

    return run


def _map_result(function: Callable[[Tensor], Tensor], result: Result) -> Result:
    if isinstance(result, tuple):
        return tuple(map_tensors(function, part) for part in result)  # type: ignore[return-value]
    return map_tensors(function, result)


def _needing_gradient(value: Any) -> Tensor | None:
    if isinstance(value, Tensor):
        return value if value.requires_grad else None
    if is_dataclass(value):
        value = tuple(getattr(value, field.name) for field in fields(value))
    found = map(_needing_gradient, value) if isinstance(value, tuple) else ()
    return next((tensor for tensor in found if tensor is not None), None)


class _Barrier(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, source: Tensor, message: str) -> Tensor:
        ctx.message = message
        return value.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> Any:
        raise InputError(ctx.message)
