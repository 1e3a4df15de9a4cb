"""What the streams leak through the covariance of an estimation error."""

from dataclasses import dataclass

import torch
from einops import rearrange
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.linalg import as_reals, diagonal, per_user
from precoders.radio.network import Analog, Baseband, Response
from precoders.radio.power_limit import Factors, Precoder
from precoders.solver.stations import less_own, own

PerChain = Complex[Tensor, "... subcarriers chains chains"]
Leaked = Float[Tensor, "stations ... users"]


class Errors:
    """Products with every station's C_k of every user, which are bound by the speed of memory.

    Subcarriers that share a covariance are taken together. For several stations the products are in single precision:
    the white share that a design adds to every covariance is far above their rounding.
    """

    def __init__(self, covariance: Complex[Tensor, "stations ... users tx tx"]) -> None:
        self.covariance = (covariance if len(covariance) == 1 else covariance.to(torch.complex64)).contiguous()
        self.of_own_users = own(self.covariance, -3).contiguous()
        self._last: tuple[Response, Tensor, Tensor] | None = None

    def leaked(self, columns: Precoder) -> Leaked:
        """`tr(Fᴴ C_k F)`."""
        narrow = columns.to(self.covariance.dtype, memory_format=torch.contiguous_format)
        traces = torch.einsum(
            "...n,...kn->...k", as_reals(narrow @ narrow.mH.resolve_conj().contiguous()), as_reals(self.covariance)
        )
        return traces.to(columns.real.dtype)

    def of_streams(self, precoder: Precoder) -> tuple[Leaked, Precoder]:
        """`tr(F_jᴴ C_k F_j)` summed over the other users j, and `C_k F_k` in the columns of F."""
        beams = precoder.unflatten(-1, (self.of_own_users.shape[-3], -1))
        rows = beams.movedim(-3, -1).conj().to(self.covariance.dtype).resolve_conj().contiguous()  # faster than columns
        own_error = torch.einsum("...ksm,...kmn->...nks", rows, self.of_own_users).conj().to(precoder.dtype)
        of_own = (beams.conj() * own_error).real.sum((-3, -1))
        return less_own(self.leaked(precoder), of_own).clamp_min(0), own_error.flatten(-2)

    def weighted(self, gains: Float[Tensor, "... users"]) -> Complex[Tensor, "stations ... tx tx"]:
        """`Σ_k g_k C_k`."""
        reals = as_reals(self.covariance)
        of_each = gains.to(reals.dtype).expand(len(reals), *gains.shape)  # or einsum copies the covariances
        return _from_reals(torch.einsum("...k,...kn->...n", of_each, reals), self.covariance.shape[-1])

    def is_shared_behind(self, factors: tuple[Response, Baseband] | None) -> bool:
        """Whether one station has one F_RF and one C_k for a band. It is then enough to know `C_k F_RF`."""
        has_band = factors is not None and factors[0].band.size > 1
        return has_band and len(self.covariance) == 1 and self.covariance.shape[-4] == 1

    def through(
        self, response: Response
    ) -> tuple[Complex[Tensor, "... users tx chains"], Complex[Tensor, "... users chains chains"]]:
        """`C_k F_RF` and `F_RFᴴ C_k F_RF`, where `is_shared_behind`."""
        if self._last is None or self._last[0] is not response:
            spread = per_user(self.covariance.squeeze(-4), response.values)
            self._last = (response, spread, per_user(spread.mH, response.values))
        return self._last[1:]

    def of_factors(
        self, response: Response, baseband: Baseband
    ) -> tuple[Leaked, Complex[Tensor, "... users tx subcarriers*user_streams"]]:
        """`of_streams` there, for `F = F_RF F_BB`. No subcarrier needs a matrix of the array's size."""
        spread, seen = self.through(response)
        subcarriers, users = baseband.shape[-3], seen.shape[-3]
        beams = rearrange(baseband, "... sub chain (user stream) -> ... user chain (sub stream)", user=users)
        of_all = as_reals(baseband @ baseband.mH) @ as_reals(seen).mT
        of_own = (beams.conj() * (seen @ beams)).real.sum(-2).unflatten(-1, (subcarriers, -1)).sum(-1).mT
        return (of_all - of_own).clamp_min(0), spread @ beams

    def behind(self, gains: Float[Tensor, "... subcarriers users"], own_error: Tensor) -> "Leaks":
        """The surrogate's terms there, for the `C_k F_k` of `of_factors`."""
        own_error = rearrange(own_error, "... user tx (sub stream) -> ... tx sub user stream", sub=gains.shape[-2])
        return Leaks(self, gains, (gains[..., None, :, :, None] * own_error).flatten(-3))


@dataclass(frozen=True)
class Leaks:
    """The terms `Σ_k g_k tr(Fᴴ C_k F) − 2 Re tr(pullᴴ F)` of a surrogate.

    Attributes:
        gains: g_k, the energy of each user's filters.
        pull: `g_k C_k F_k` where the surrogate touches the rate. It takes a user's own streams back out of the first
            term, to first order.
    """

    errors: Errors
    gains: Float[Tensor, "... subcarriers users"]
    pull: Complex[Tensor, "... tx subcarriers*streams"]

    def diagonal(self) -> Float[Tensor, "... subcarriers tx"]:
        """Of the quadratic term."""
        return self.gains @ diagonal(self.errors.covariance).squeeze(-3)

    def moment(self, response: Response) -> PerChain:
        """The quadratic term behind F_RF."""
        _, seen = self.errors.through(response)
        return _from_reals(self.gains @ as_reals(seen), seen.shape[-1])

    def wanted(self, response: Response) -> Baseband:
        """The linear term behind F_RF."""
        wanted = response.values.mH @ self.pull
        return rearrange(wanted, "... chain (sub stream) -> ... sub chain stream", sub=self.gains.shape[-2])

    def slope(self, response: Response, baseband: Baseband, sent: PerChain) -> Analog:
        """How their mean over the band falls with `F_RF*`, where the chains carry the covariance `sent`."""
        spread, _ = self.errors.through(response)
        loaded = _from_reals(self.gains.mT @ as_reals(sent), sent.shape[-1])
        pulled = self.pull @ response.band.side_by_side(baseband).mH
        return (pulled - (spread @ loaded).sum(-3)) / response.band.size

    def power_slopes(self, precoder: Precoder) -> Factors:
        """How they fall with the logarithm of each stream's power."""
        quadratic = self.errors.weighted(self.gains)
        pull = rearrange(self.pull, "... tx (sub stream) -> ... sub tx stream", sub=self.gains.shape[-2])
        return (precoder.conj() * (pull - quadratic @ precoder)).real.sum(-2, keepdim=True)


def _from_reals(parts: Float[Tensor, "... 2*n*n"], size: int) -> Complex[Tensor, "... n n"]:
    return torch.view_as_complex(parts.unflatten(-1, (size, size, 2)))
