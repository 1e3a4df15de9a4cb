"""Counting the real floating-point operations of torch code."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.flop_counter import FlopCounterMode

_COMPLEX = 4  # a complex multiplication and addition take eight operations, where real ones take two
_COMPLEX_ENTRY = {"mul": 6, "div": 11, "reciprocal": 5, "abs": 4, "sgn": 6, "lerp": 6, "addcmul": 8, "pow": 6}
_REAL_ENTRY = {"lerp": 3, "addcmul": 2, "sigmoid": 3, "silu": 4, "gelu": 8}
_OF_EACH_INPUT = {"sum": 1, "nansum": 1, "mean": 1, "cumsum": 1, "prod": 1, "cumprod": 1, "trace": 1, "var": 3}
_OF_EACH_INPUT |= {"std": 3, "linalg_vector_norm": 2, "_softmax": 4, "_log_softmax": 4, "logsumexp": 3}
_OF_EACH_INPUT |= {"native_layer_norm": 7, "native_batch_norm": 4, "_native_batch_norm_legit_no_training": 4}
# These move, make, compare or choose values, and compute none.
_FREE = {
    *("clone", "copy", "_to_copy", "_unsafe_view", "cat", "stack", "repeat", "repeat_interleave", "roll", "flip"),
    *("index", "index_select", "index_put", "_index_put_impl", "index_fill", "index_copy", "gather", "scatter"),
    *("masked_fill", "masked_select", "fill", "zero", "tril", "triu", "diag_embed", "constant_pad_nd", "where"),
    *("complex", "_conj_physical", "conj_physical", "neg", "sign", "clamp", "clamp_min", "clamp_max", "relu"),
    *("max", "min", "amax", "amin", "maximum", "minimum", "sort", "topk", "median", "nan_to_num", "nonzero"),
    *("_local_scalar_dense", "equal", "_linalg_check_errors", "lift_fresh", "unsafe_split", "uniform", "normal"),
    *("squeeze", "unsqueeze", "transpose", "t", "resize", "set", "detach"),
}


def _long_and_short(matrix: Tensor) -> tuple[int, int]:
    return max(matrix.shape[-2:]), min(matrix.shape[-2:])


def _solve(matrix: Tensor, out: Any, *_: Any, **__: Any) -> float:
    size = matrix.shape[-1]
    return 2 / 3 * size * matrix.numel() + 2 * size * out[0].numel()


def _qr(matrix: Tensor, *_: Any, **__: Any) -> float:
    long, short = _long_and_short(matrix)
    return matrix.shape[:-2].numel() * (4 * long * short**2 - 4 / 3 * short**3)


def _svd(matrix: Tensor, out: Any, *_: Any, **__: Any) -> float:
    long, short = _long_and_short(matrix)
    each = 6 * long * short**2 + 20 * short**3
    if not isinstance(out, Tensor) and not out[0].numel():
        each = 2 * long * short**2 + 2 * short**3
    elif not isinstance(out, Tensor) and out[0].shape[-1] != out[2].shape[-2]:  # with all vectors of the long side
        each = 4 * long**2 * short + 22 * short**3
    return matrix.shape[:-2].numel() * each


def _cubic(factor: float) -> Callable[..., float]:
    return lambda matrix, *_, **__: factor * matrix.shape[-1] * matrix.numel()


# For real matrices, after Golub and Van Loan, Matrix Computations. Each takes the first argument, then the result.
_LINALG: dict[str, Callable[..., float]] = {
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": _cubic(2),
    "linalg_cholesky_ex": _cubic(1 / 3),
    **dict.fromkeys(("linalg_lu_factor_ex", "_linalg_det", "_linalg_slogdet"), _cubic(2 / 3)),
    "linalg_solve_triangular": lambda matrix, out, *_, **__: matrix.shape[-1] * out.numel(),
    "linalg_lu_solve": lambda matrix, out, *_, **__: 2 * matrix.shape[-1] * out.numel(),
    "cholesky_solve": lambda right, out, *_, **__: 2 * right.shape[-2] * out.numel(),
    "_linalg_eigh": lambda matrix, out, *_, **__: _cubic(9 if out[1].numel() else 4 / 3)(matrix),
    "linalg_eig": _cubic(25),
    "linalg_qr": _qr,
    **dict.fromkeys(("_linalg_svd", "linalg_pinv"), _svd),
    **dict.fromkeys(("mv", "dot", "vdot"), lambda first, *_, **__: 2 * first.numel()),
}


class OperationCounter(FlopCounterMode):
    """Torch's counter knows products and convolutions, and takes a complex one for a real one. This adds the rest.

    An elementary function counts as one operation, and comparisons and copies as none.

    Attributes:
        total: The real operations so far.
        uncounted: The operators for which it has no formula.
    """

    def __init__(self) -> None:
        super().__init__(display=False)
        self.total = 0.0
        self.uncounted: set[str] = set()

    def _count_flops(self, func_packet: Any, out: Any, args: Any, kwargs: Any) -> Any:
        inputs = [value for value in args if isinstance(value, Tensor) and _has_fractions(value)]
        if inputs:
            count = self._operations(func_packet, inputs, out, args, kwargs)
            self.total += count or 0
            self.uncounted |= {func_packet.__name__} if count is None else set()
        return out

    def _operations(self, packet: Any, inputs: list[Tensor], out: Any, args: Any, kwargs: Any) -> float | None:
        name = packet.__name__.removesuffix("_")
        first, result = inputs[0], out[0] if isinstance(out, tuple | list) and out else out
        products = _COMPLEX if first.is_complex() else 1
        if packet in self.flop_registry:
            return products * self.flop_registry[packet](*args, **kwargs, out_val=out)
        if name in _LINALG:
            return products * _LINALG[name](first, out)
        if name in _OF_EACH_INPUT:
            return _OF_EACH_INPUT[name] * first.numel() * (1 + first.is_complex())
        if name.startswith("_fft_"):
            whole = max(first, result, key=Tensor.numel)
            length = math.prod(whole.shape[dim] for dim in args[1])
            return (5 if name == "_fft_c2c" else 2.5) * whole.numel() * math.log2(length)
        overloads = [getattr(packet, overload) for overload in packet.overloads()]
        makes_a_tensor = name.startswith("new_") or name.endswith("_like")
        is_fraction = isinstance(result, Tensor) and _has_fractions(result)
        if name in _FREE or makes_a_tensor or not is_fraction or any(each.is_view for each in overloads):
            return 0
        if name in ("polar", "angle", "floor_divide") or any(torch.Tag.pointwise in each.tags for each in overloads):
            return result.numel() * _of_an_entry(name, args)
        return None


def _has_fractions(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _of_an_entry(name: str, arguments: Any) -> int:
    are_complex = [
        value.is_complex() if isinstance(value, Tensor) else isinstance(value, complex) for value in arguments
    ]
    if not any(are_complex):
        return _REAL_ENTRY.get(name, 1)
    by_a_real = (name == "mul" and not all(are_complex[:2])) or (name == "div" and not are_complex[1])
    return 2 if by_a_real else _COMPLEX_ENTRY.get(name, 2)
