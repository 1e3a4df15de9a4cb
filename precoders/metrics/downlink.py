"""Rates and SINRs of one transmission."""

import math
import warnings
from dataclasses import dataclass

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.errors import InputError, require
from precoders.base.linalg import (
    diagonal,
    energy,
    gram_log_det,
    identity,
    loaded_qr,
    orthonormal,
    positive,
    power,
    solve_hermitian,
    unit_columns,
    whitener,
)
from precoders.base.shapes import as_tensor, check_streams, checked, common_batch
from precoders.channels.interferers import Interferers
from precoders.radio.band import NARROWBAND, Band
from precoders.radio.power_limit import POWER_TOLERANCE
from precoders.signals.links import Received, interference_covariance, own_streams, split_powers
from precoders.signals.precoding import Precoding
from precoders.signals.transmitter import Transmitter

_LEAST_NEW_DIRECTION = 1e-6  # a singular value of W_RF below this is the rounding of single precision
# The strongest received power over the noise. Up to the first, the sum of their covariances keeps six digits of the
# noise; past it, rates are computed from square roots. The second bounds the eigenvalues of the noise itself.
_WIDEST_SUM = 1e10
_WIDEST_NOISE = 1e13


@dataclass(frozen=True)
class Downlink:
    """What the users receive, in double precision whatever the precoder's.

    Where the users have phase shifters, `rx` counts their chains. On a band every tensor has the subcarrier axis.

    Attributes:
        received: `H_k F`.
        noise: The covariance of thermal noise, outside interferers, the radio's distortion and any other stations.
        designed: The method's own combiner, or `None` for an MMSE combiner trained on this downlink.
    """

    received: Received
    noise: Complex[Tensor, "... users rx rx"]
    designed: Complex[Tensor, "... users rx user_streams"] | None = None
    band: Band = NARROWBAND

    @classmethod
    def of(
        cls,
        channel: Complex[Tensor, "... users rx tx"],
        precoding: Precoding,
        noise_var: float,
        dac_bits: int | None = None,
        interferers: Interferers | None = None,
        designed: bool = False,
        band: Band = NARROWBAND,
        from_others: Complex[Tensor, "... users rx rx"] | float = 0.0,
        evm: float = 0.0,
        rx_polarizations: int = 1,
    ) -> "Downlink":
        """Send `precoding` through `channel`. In a cell, the users also hear a covariance `from_others`."""
        require(0 < noise_var < math.inf, "noise_var", noise_var, "positive")
        if designed and precoding.combiner is None:
            raise InputError("receiver=designed needs a method that returns its combiner; use receiver=mmse")
        received, distortion = Transmitter(dac_bits, evm=evm, band=band).through(channel, precoding)
        num_rx = channel.shape[-2]
        from_interferers = (interferers or Interferers()).covariance(num_rx, rx_polarizations).to(received)
        noise = noise_var * (identity(num_rx, received) + from_interferers) + distortion + from_others
        _check_noise(noise, noise_var)
        combiner = precoding.combiner.to(received.dtype) if designed and precoding.combiner is not None else None
        downlink = cls(received, noise.expand(*received.shape[:-1], num_rx), combiner, band)
        return downlink if precoding.rx_analog is None else downlink._behind(precoding.rx_analog, noise_var)

    def _behind(self, rx_analog: Complex[Tensor, "... users rx chains"], noise_var: float) -> "Downlink":
        """At the users' chains. A chain that repeats others gets noise alone."""
        rx_analog = rx_analog.to(torch.complex128)
        _, sizes, rotation = torch.linalg.svd(rx_analog.detach(), full_matrices=False)
        columns = (
            rx_analog
            @ rotation.mH
            * torch.where(sizes > _LEAST_NEW_DIRECTION, sizes, torch.inf).reciprocal()[..., None, :]
        )
        filters = self.band.shared(orthonormal(columns), -4).mH
        idle = identity(filters.shape[-2], filters) - filters @ filters.mH
        noise = filters @ self.noise @ filters.mH + noise_var * idle
        designed = None if self.designed is None else filters @ self.designed
        return Downlink(filters @ self.received, noise, designed, self.band)

    def rates(self) -> Float[Tensor, "... users"]:
        """`log2 det(I + Q_k⁻¹ H_k F_k F_kᴴ H_kᴴ)` in bit/s/Hz, averaged over the band.

        It is taken behind the designed combiner if there is one.
        """
        received, noise = self.received, self.noise
        if self.designed is not None:
            columns = unit_columns(self.designed)
            basis = columns @ whitener(columns)
            is_idle = diagonal(basis.mH @ basis) < 0.5
            received = basis.mH @ received
            noise = basis.mH @ noise @ basis + torch.diag_embed(is_idle)
        signal = own_streams(received)
        if self._drowns_noise():
            whitened, _ = _whitened(received, noise)
            _, of_all = loaded_qr(whitened.mH)
            _, of_others = loaded_qr(_other_streams(whitened).mH)
            nats = (gram_log_det(of_all) - gram_log_det(of_others)).clamp_min(0)
        else:
            gains = signal.mH @ solve_hermitian(interference_covariance(received) + noise, signal)
            nats = torch.linalg.slogdet(identity(signal.shape[-1], signal) + gains)[1]
        return self.band.mean(nats, -2) / math.log(2)

    def filters(self) -> Complex[Tensor, "... users user_streams rx"]:
        """Each stream's receive filter, as a row of norm 1."""
        combiner = self.designed
        if combiner is None and self._drowns_noise():
            whitened, root = _whitened(self.received, self.noise)
            basis, triangle = loaded_qr(whitened.mH)
            combiner = torch.linalg.solve_triangular(triangle @ root.mH, own_streams(basis.mH), upper=True)
        elif combiner is None:
            combiner = solve_hermitian(self.received @ self.received.mH + self.noise, own_streams(self.received))
        return unit_columns(combiner).mH

    def stream_powers(
        self,
    ) -> tuple[Float[Tensor, "... streams"], Float[Tensor, "... streams"], Float[Tensor, "... streams"]]:
        """The wanted power, the other streams' power and the noise, behind each stream's filter."""
        filters = self.filters()
        wanted, interfering = split_powers(power(filters @ self.received).flatten(-3, -2))
        return wanted, interfering, diagonal(filters @ self.noise @ filters.mH).flatten(-2)

    def sinr(self) -> Float[Tensor, "... streams"]:
        """Each stream's linear SINR."""
        wanted, interfering, noise = self.stream_powers()
        return wanted / positive(interfering + noise)

    def _drowns_noise(self) -> bool:
        """Whether a user receives so much that rounding would take the noise out of a sum of covariances."""
        return bool((energy(self.received) > _WIDEST_SUM * diagonal(self.noise).amin(-1)).any())


def _whitened(
    received: Received, noise: Complex[Tensor, "... users rx rx"]
) -> tuple[Received, Complex[Tensor, "... users rx rx"]]:
    """`L⁻¹ H_k F`, and the Cholesky factor L of the noise."""
    root = torch.linalg.cholesky(noise)
    return torch.linalg.solve_triangular(root, received, upper=False), root


def _other_streams(received: Received) -> Received:
    """`H_k F`, with zeros for each user's own streams."""
    users = received.shape[-3]
    others = (1 - identity(users, received.real)).repeat_interleave(received.shape[-1] // users, -1)
    return received * others[:, None]


def _check_noise(noise: Complex[Tensor, "... rx rx"], noise_var: float) -> None:
    """Distortion or interference from few directions must leave the thermal noise of the others in the sum."""
    if diagonal(noise).amax() > _WIDEST_NOISE * noise_var:
        levels = torch.linalg.eigvalsh(noise.detach())
        if (levels[..., -1] > _WIDEST_NOISE * levels[..., 0]).any():
            raise InputError(
                "a user's distortion or interference is more than 130 dB above its noise, which double precision "
                "then cannot resolve; lower snr_db, the transmit power or interferers.inr_db"
            )


def sum_rate(
    channel: Complex[Tensor, "... users rx tx"],
    precoder: Complex[Tensor, "... tx streams"],
    snr_db: float | Float[Tensor, "..."],
) -> Float[Tensor, "..."]:
    """The sum rate in bit/s/Hz with MMSE receivers, ideal DACs and no outside interferers.

    Subcarriers are a batch axis here: the rate of a band is the mean over it. NumPy arrays are taken too. A tensor
    of SNRs broadcasts against the batch, or else its axes come first; `snr_db[:, None]` always gives a curve.
    """
    channel = as_tensor("channel", channel)
    precoder = as_tensor("precoder", precoder)
    if channel.shape[:-1] == (*precoder.shape[:-2], *precoder.shape[-1:]):
        raise InputError(
            f"channel {list(channel.shape)} seems to lack the axis of a user's antennas; "
            "give it as [..., users, rx, tx], such as channel[..., None, :]"
        )
    channel = checked("channel", channel, "users rx tx")
    precoder = checked("precoder", precoder, "tx streams", tx=channel.shape[-1])
    check_streams("precoder", precoder.shape[-1], channel.shape[-3])
    batch = common_batch(channel=channel.shape[:-3], precoder=precoder.shape[:-2])
    powers = energy(precoder.detach())
    if (powers > 1 + POWER_TOLERANCE).any():
        warnings.warn(
            f"the precoder has a power of up to {float(powers.max()):.3g}, where the budget is 1, "
            "so the rate is that of a higher SNR; divide it by its Frobenius norm",
            stacklevel=2,
        )
    snr = checked("snr_db", snr_db, "", real=True).to(channel.device, torch.float64)
    require(bool(snr.isfinite().all()), "snr_db", snr_db, "finite")
    if any(1 not in pair and pair[0] != pair[1] for pair in zip(snr.shape[::-1], batch[::-1], strict=False)):
        snr = snr.reshape(*snr.shape, *(1,) * len(batch))
    at_unit_noise = precoder.to(torch.complex128) * (10 ** (snr / 20))[..., None, None]
    return Downlink.of(channel, Precoding(at_unit_noise), 1.0).rates().sum(-1).to(channel.real.dtype)
