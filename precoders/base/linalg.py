"""Batched helpers on `torch.linalg` that stay finite on zero and rank-deficient input."""

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.gradients import with_gradient_of
from precoders.base.ties import jittered

_ROUNDING_MARGIN = 8


def phasor(phase: Float[Tensor, "*shape"]) -> Complex[Tensor, "*shape"]:
    """`exp(j·phase)`, several times as fast as the complex exponential."""
    return torch.complex(phase.cos(), phase.sin())


def power(x: Complex[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """`|x|²`, without the square root of `abs`."""
    return (x * x.conj()).real.contiguous()


def energy(x: Complex[Tensor, "... rows columns"]) -> Float[Tensor, "..."]:
    """The squared Frobenius norm."""
    return torch.view_as_real(x.conj() if x.is_conj() else x).square().sum((-3, -2, -1))


def positive(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """`x`, raised to a tiny positive number where needed, so that it can divide."""
    return x.clamp_min(torch.finfo(x.dtype).tiny / torch.finfo(x.dtype).eps)


def inverse_root(x: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """`1/√x` to scale something of the power x. What is zero stays so, and passes no gradient."""
    return (
        torch.where(x > positive(torch.zeros_like(x)), x, torch.inf).rsqrt() if x.requires_grad else positive(x).rsqrt()
    )


def identity(size: int, like: Tensor) -> Complex[Tensor, "size size"]:
    """An identity matrix with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(matrix: Complex[Tensor, "... n n"]) -> Float[Tensor, "... n"]:
    """The real diagonal of a Hermitian matrix."""
    return matrix.diagonal(dim1=-2, dim2=-1).real


def block_diagonal(blocks: Complex[Tensor, "... count n n"]) -> Complex[Tensor, "... count*n count*n"]:
    """The matrix with these blocks on its diagonal."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)


def as_reals(matrix: Complex[Tensor, "... n n"]) -> Float[Tensor, "... 2*n*n"]:
    """The dot product of two such vectors is the trace of the product of two Hermitian matrices."""
    return torch.view_as_real(matrix).flatten(-3)


def unit_columns(x: Complex[Tensor, "... rows columns"]) -> Complex[Tensor, "... rows columns"]:
    """Each column scaled to norm 1; a zero column stays zero."""
    return x * inverse_root(power(x).sum(-2, keepdim=True))


def unit_power(
    precoder: Complex[Tensor, "... n streams"], analog: Complex[Tensor, "... tx n"] | None = None
) -> Complex[Tensor, "... n streams"]:
    """`precoder`, scaled so that the power after the analog stage (if any) is 1."""
    radiated = precoder if analog is None else analog @ precoder
    return precoder * inverse_root(energy(radiated))[..., None, None]


def regularize(
    matrix: Complex[Tensor, "... n n"], shift: float | Float[Tensor, "..."] = 0.0
) -> Complex[Tensor, "... n n"]:
    """`matrix + shift·I` for a semidefinite matrix, with the shift at least its rounding error."""
    return regularize_in_place(matrix.clone(), shift)


def least_shift(trace: Float[Tensor, "*shape"]) -> Float[Tensor, "*shape"]:
    """What `regularize` adds at least to a matrix of this trace."""
    return positive(_ROUNDING_MARGIN * torch.finfo(trace.dtype).eps * trace)


def regularize_in_place(
    matrix: Complex[Tensor, "... n n"], shift: float | Float[Tensor, "..."]
) -> Complex[Tensor, "... n n"]:
    """`regularize` for a matrix that nothing else holds."""
    entries = diagonal(matrix)
    entries.add_(least_shift(entries.sum(-1)).clamp(min=shift).unsqueeze(-1))
    return matrix


def solve_hermitian(
    matrix: Complex[Tensor, "... n n"], right: Complex[Tensor, "... n m"]
) -> Complex[Tensor, "... n m"]:
    """`matrix⁻¹ right` for a positive definite matrix.

    Sizes 1 and 2, the users' side of most systems, are written out: LAPACK is called once a matrix.
    """
    size = matrix.shape[-1]
    if size > 2:
        return torch.linalg.solve(matrix, right)
    pivot = matrix[..., :1, :1].real.reciprocal()
    if size == 1:
        return right * pivot
    lower = matrix[..., 1:, :1]
    factor = lower * pivot
    schur = matrix[..., 1:, 1:].real - (factor * lower.conj()).real
    second = (right[..., 1:, :] - factor * right[..., :1, :]) * schur.reciprocal()
    return torch.cat([right[..., :1, :] * pivot - factor.conj() * second, second], -2)


def regularized_inverse(
    matrix: Complex[Tensor, "... n n"], shift: float | Float[Tensor, "..."]
) -> Complex[Tensor, "... n n"]:
    """The inverse of `regularize(matrix, shift)`.

    On a CPU, LAPACK takes one matrix at a time on one thread. For many small ones Gauss-Jordan elimination,
    with the batch as the innermost axis, is twice as fast.
    """
    traced = matrix.requires_grad or (isinstance(shift, Tensor) and shift.requires_grad)
    if matrix.shape[-1] > 16 or matrix.shape[:-2].numel() < 64 or traced or not matrix.is_cpu:
        return torch.linalg.inv(regularize(matrix, shift))
    work = matrix.movedim((-2, -1), (0, 1)).clone(memory_format=torch.contiguous_format)
    result = regularize_in_place(work.movedim((0, 1), (-2, -1)), shift)
    for index, row in enumerate(work):
        pivot = row[index].real.reciprocal().to(work.dtype)
        column = -work[:, index : index + 1]
        work[:, index].zero_()
        row[index].fill_(1)
        scaled = row * pivot
        work.addcmul_(column, scaled)
        row.copy_(scaled)
    return result.contiguous()


def eigh(matrix: Complex[Tensor, "... n n"]) -> tuple[Float[Tensor, "... n"], Complex[Tensor, "... n n"]]:
    """`torch.linalg.eigh` of a semidefinite matrix. LAPACK can fail on entries near underflow, as those of a
    starved user are, so they are set to zero.

    Under autograd, eigenvectors of equal eigenvalues do not turn into each other, where torch's rule divides by zero.
    """
    fixed = matrix.detach()
    scale = positive(diagonal(fixed).amax(-1, keepdim=True))
    scaled = fixed * scale.reciprocal()[..., None]
    values, vectors = torch.linalg.eigh(scaled * (power(scaled) > torch.finfo(scale.dtype).eps ** 3))
    values = values * scale
    if not matrix.requires_grad:
        return values, vectors
    change = vectors.mH @ (matrix - fixed) @ vectors
    gaps = values[..., None, :] - values[..., :, None]
    distinct = gaps.abs() > 100 * torch.finfo(scale.dtype).eps * scale[..., None]
    return values + diagonal(change), vectors + vectors @ (change * torch.where(distinct, gaps, torch.inf).reciprocal())


def whitener(columns: Complex[Tensor, "... rows n"]) -> Complex[Tensor, "... n n"]:
    """`T` such that `columns @ T` is orthonormal, with a zero column for each dependent direction.

    Any rotation of T would do as well, so its gradient is right for whatever does not depend on that choice.
    """
    gram = columns.mH @ columns
    values, vectors = eigh(gram.detach())
    kept = values > 100 * torch.finfo(values.dtype).eps * values[..., -1:]
    found = vectors * (kept * positive(values).rsqrt())[..., None, :]
    return with_gradient_of(found, -0.5 * found @ (found.mH @ gram @ found)) if gram.requires_grad else found


def spanning(columns: Complex[Tensor, "... rows n"]) -> Complex[Tensor, "... rows n"]:
    """The Q of a QR decomposition. Its gradient is that of the span, which stays finite on dependent columns."""
    basis, triangle = torch.linalg.qr(columns.detach())
    if not columns.requires_grad:
        return basis
    outside = columns - basis @ (basis.mH @ columns)
    return with_gradient_of(basis, outside @ torch.linalg.pinv(triangle, rtol=100 * torch.finfo(basis.dtype).eps))


def loaded_qr(
    rows: Complex[Tensor, "... m n"],
) -> tuple[Complex[Tensor, "... m n"], Complex[Tensor, "... n n"]]:
    """Q and a triangular R with `rows = Q R` and `Rᴴ R = I + rowsᴴ rows`.

    It never forms that sum, in which rounding would swallow the identity beside large rows.
    """
    size = rows.shape[-1]
    basis, triangle = torch.linalg.qr(torch.cat([rows, identity(size, rows).expand(*rows.shape[:-2], -1, -1)], -2))
    return basis[..., :-size, :], triangle


def gram_log_det(triangle: Complex[Tensor, "... n n"]) -> Float[Tensor, "..."]:
    """`ln det(Rᴴ R)` of a triangular R."""
    return 2 * triangle.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1)


def orthonormal(columns: Complex[Tensor, "... rows n"]) -> Complex[Tensor, "... rows n"]:
    """An orthonormal basis of the columns, with a zero column for each dependent direction."""
    return columns @ whitener(columns)


def fix_phase(vectors: Complex[Tensor, "... rows n"]) -> Complex[Tensor, "... rows n"]:
    """Rotate each column so that its first entry is real: a solver leaves that phase arbitrary."""
    return vectors * phasor(-vectors[..., :1, :].angle())


def receive_modes(channel: Complex[Tensor, "... rx tx"], count: int) -> Complex[Tensor, "... rx count"]:
    """The `count` dominant left singular vectors, strongest first."""
    rows, columns = channel.shape[-2:]
    if count <= columns < rows:  # as for the rows of a whole band: the other Gram matrix is the smaller one
        return fix_phase(unit_columns(channel @ receive_modes(channel.mH, count)))
    return fix_phase(eigh(channel @ channel.mH)[1].flip(-1)[..., :count])


def dominant_columns(columns: Complex[Tensor, "... rows n"], count: int) -> Complex[Tensor, "... rows m"]:
    """The columns themselves if there are at most `count`, or else that many dominant left singular vectors."""
    return columns if columns.shape[-1] <= count else receive_modes(columns, count)


def mode_rows(channel: Complex[Tensor, "... users rx tx"], count: int) -> Complex[Tensor, "... streams tx"]:
    """One row for each stream: a user's `count` strongest eigenmodes."""
    return (receive_modes(channel, count).mH @ channel).flatten(-3, -2)


def modes_in_turn(channel: Complex[Tensor, "... users rx tx"], count: int) -> Complex[Tensor, "... modes tx"]:
    """The same rows in another order: every user's strongest, then every user's second, and so on.

    A mode past the channel's rank is a faint row in a fixed direction.
    """
    return jittered(receive_modes(channel, count).mH @ channel).transpose(-3, -2).flatten(-3, -2)


def row_products(left: Complex[Tensor, "... m n"], right: Complex[Tensor, "... p n"]) -> Complex[Tensor, "... m p"]:
    """`left @ rightᴴ` for many matrices of a few long rows, in real numbers, which is several times as fast."""
    right_parts = torch.view_as_real(right.resolve_conj()).flatten(-2).mT
    real = torch.view_as_real(left.resolve_conj()).flatten(-2) @ right_parts
    imag = torch.view_as_real(left * -1j).flatten(-2) @ right_parts
    return torch.complex(real, imag)


def per_user(
    channel: Complex[Tensor, "... users rows n"], right: Complex[Tensor, "... n m"]
) -> Complex[Tensor, "... users rows m"]:
    """`channel[k] @ right` for every user, as one product."""
    return (channel.flatten(-3, -2) @ right).unflatten(-2, channel.shape[-3:-1])
