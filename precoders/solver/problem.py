"""The optimisation problem of precoding: the expected weighted sum rate of one or more stations, given their estimates.

`Problem` evaluates that rate for a precoder F, and builds the quadratic surrogate that a round of WMMSE minimises. F_k
are the columns of F that carry the streams of user k. That user has the channel H_k, and C_k is the covariance of the
error in a row of its estimate.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from precoders.base.batching import map_tensors, replaced
from precoders.base.linalg import (
    clamp_positive,
    diagonal,
    energy,
    identity,
    power,
    regularize,
    regularize_in_place,
    unit_power,
)
from precoders.radio.network import Baseband, NetworkResponse
from precoders.radio.power_limit import Factors, Precoder
from precoders.signals.covariance import as_matrix
from precoders.signals.distortion import Distortion
from precoders.signals.estimate import Estimate
from precoders.signals.interference import Received
from precoders.signals.observation import Observation
from precoders.signals.precoding import Precoding
from precoders.signals.transmitter import IDEAL, Transmitter
from precoders.solver.channel_samples import Channels, Ensemble, Sampling
from precoders.solver.error_leakage import ErrorCovariances, LeakageTerms
from precoders.solver.max_min import Balancer
from precoders.solver.penalties import NeighbourPenalty, Penalties
from precoders.solver.power_control import PowerControl, ReceivedSignals
from precoders.solver.receivers import Covariance, Noise, PerUser, Receivers, Weights
from precoders.solver.station_axes import by_station, received_columns, select_own_users
from precoders.solver.surrogate import LeastSquaresSurrogate, Surrogate

# Computes the users' receivers from H_k F, the variance of the white noise, and the covariance of any further noise.
Receive = Callable[[Received, Tensor, Covariance | None], Receivers]
# Chosen on validation draws of UMa.
_LEAST_MULTIPLIER = 0.02  # the least multiplier of one station's power, as a share of that of all stations' power
_CEILING_STIFFNESS = 2.0  # the logarithm of a weight falls by this much for each nat of rate above the ceiling


def streams_within(ranks: Int[Tensor, "... users"], user_streams: int) -> Bool[Tensor, "... streams"]:
    """For each of the `user_streams` columns of each user in turn, whether it is among the first `ranks` of them."""
    return (torch.arange(user_streams, device=ranks.device) < ranks[..., None]).flatten(-2)


@dataclass(frozen=True)
class Problem:
    """The problem of choosing the precoders that maximise the expected weighted sum rate `Σ_k w_k E[R_k]`.

    The stations of a site share their channel estimates, but not their users' data. A single link has one station. The
    station is the first axis of `links` and of every precoder, before the batch and any subcarriers. Each station has
    the power budget 1 and K places, which are the positions that it can fill with a scheduled user. An axis of users
    lists the places of the first station, then those of the second, and so on. An empty place has a channel of zero.

    The other users' streams leak to a user through the error of its estimate, and this leakage counts as noise. A
    user's own streams add no such noise, since its receiver knows the channel that they passed through.

    Attributes:
        links: The estimated channel from every station to every user, with a `matrix` of the shape
            `[stations, ..., users, rx, tx]`.
        noise_var: The noise variance σ² at each receive antenna, as one value or one for each user.
        weights: The weights w_k as `[..., users]`, or a function from the rates to the weights. `None` gives every user
            the weight 1. If they are a `PowerControl`, a precoder will be sent with only the share s of its power that
            they choose, and all rates are those at that share.
        ceilings: For each user, the SINR above which its streams carry no more data, as `[..., users]`. Link adaptation
            sets them from its highest modulation and coding scheme.
        transmitter: The model of the distortion that the DACs, phase shifters and amplifiers add to the signal.
        held: An earlier design whose phase shifters and delays have to be kept; `None` if they are free.
        observation: What each station measured of its own users, with the stations and the batch merged into one axis.
        sampling: How channels are drawn from the drift model of `links`. With `None`, the drift is ignored.
        neighbours: In a network, what the site knows of the other sites' users. `surrogate_at` adds a penalty for the
            interference to them.
        ranks: Under rank adaptation or traffic, each user's number of streams as `[..., users]`, which is 0 for an
            empty place. A user's further columns of F have to be zero. With `None`, every column may carry a stream.
        has_adapted_ranks: Whether the `ranks` were chosen for streams on the users' eigenmodes, and are not fixed.
        may_stop_early: Whether WMMSE may leave out its further rounds once it has converged, as under traffic.
    """

    links: Estimate
    noise_var: Noise = 1.0
    weights: Weights = None
    ceilings: PerUser | None = None
    transmitter: Transmitter = IDEAL
    held: Precoding | None = None
    observation: Observation | None = field(default=None, repr=False)
    sampling: Sampling | None = None
    neighbours: NeighbourPenalty | None = None
    ranks: Int[Tensor, "... users"] | None = None
    has_adapted_ranks: bool = False
    may_stop_early: bool = False

    @property
    def num_stations(self) -> int:
        """The number of stations, which is 1 on a single link."""
        return len(self.links.matrix)

    @cached_property
    def own(self) -> Estimate:
        """Each station's estimate of its own users, with a `matrix` of the shape `[stations, ..., K, rx, tx]`."""
        links = self.links
        covariance = map_tensors(lambda values: select_own_users(values, -3), links.error_operator)
        return Estimate(
            select_own_users(links.matrix, -3), select_own_users(links.error_var, -1), error_covariance=covariance
        )

    @property
    def own_ranks(self) -> Int[Tensor, "stations ... places"] | None:
        """The `ranks` of each station's own users."""
        return None if self.ranks is None else by_station(self.ranks, self.num_stations, -1)

    def within_ranks(self, columns: Complex[Tensor, "stations ... n streams"]) -> Tensor:
        """The columns of F or of F_BB, with zeros in those that are beyond their user's rank."""
        if (ranks := self.own_ranks) is None:
            return columns
        return columns * streams_within(ranks, columns.shape[-1] // ranks.shape[-1]).unsqueeze(-2)

    def rates(self, precoder: Precoder, distortion: Distortion | None = None) -> Float[Tensor, "... users"]:
        """Each user's expected rate on each subcarrier, in bit/s/Hz, for this precoder and transmitter distortion."""
        return self._unweighted_receivers(precoder, distortion).rates.mean(-2) / math.log(2)

    def sinr(self, precoder: Precoder, distortion: Distortion | None = None) -> Float[Tensor, "... all_streams"]:
        """The expected SINR of every stream of every station, after its user's linear MMSE receiver."""
        return self._unweighted_receivers(precoder, distortion).stream_sinr().mean(-3).flatten(-2)

    def surrogate_at(
        self,
        precoder: Precoder,
        distortion: Distortion | None = None,
        receive: Receive | None = None,
        factors: tuple[NetworkResponse | None, Baseband] | None = None,
    ) -> Surrogate | LeastSquaresSurrogate:
        """Each station's WMMSE surrogate: the quadratic function of F that a round of WMMSE minimises.

        The surrogate is `J(F) = tr(Fᴴ A F) − 2 Re tr(Bᴴ F)`, and −J is tangent to the weighted rate at `precoder`. Its
        method `digital()` returns `A⁻¹ B`, which is the next precoder of WMMSE up to scale.

        Let U_k be the MMSE receiver of user k at `precoder`, and W_k its weight matrix, which includes w_k. With exact
        channels, `A = Σ_k H_kᴴ U_k W_k U_kᴴ H_k + λ I` sums over the users of all stations, and B has the columns
        `H_kᴴ U_k W_k` of the station's own users. The Lagrange multiplier λ belongs to the station's power budget.
        Estimation errors, amplifiers and other sites add further terms.

        Args:
            precoder: The precoder F at which the surrogate is built, as `[stations, ..., tx, streams]`.
            distortion: The distortion that the transmitter sends together with that precoder.
            receive: A function that computes the users' receivers instead of `Problem.receive`, for example behind
                their phase shifters.
            factors: An F_RF and an F_BB whose product is close to F. They speed up a hybrid design on a large array,
                or where all subcarriers share one error covariance. F_RF is `None` for a digital design, which then has
                to call `digital_from` in place of `digital`.
        """
        ensemble, errors = self.ensemble, self._error_covariances
        precoder = self.within_ranks(precoder)  # a column of zeros gets no receiver, so the next F keeps it at zero
        factors = factors and (factors[0], self.within_ranks(factors[1]))
        distortion = self._at_share(distortion)
        channels = ensemble.draw()
        if (
            errors is None
            or ensemble.paths is not None
            or factors is None
            or not errors.needs_no_dense_surrogate(factors[0])
        ):
            factors = None
        leaked, own_products = self._leakage(precoder, factors)
        noise_var, extra = self._disturbance(channels, leaked, distortion)
        receivers = (receive or self.receive)(received_columns(channels, precoder), noise_var, extra)
        rows = receivers.filters @ channels
        gains = energy(receivers.filters).mean(-2)  # g_k: the weighted rate that user k loses to a unit of noise
        ridge = (self._thermal_noise * gains).sum(-1)  # λ = Σ_k σ_k² g_k
        penalties = self._penalties(distortion, rows, gains, precoder)
        if self.num_stations > 1:
            # Each station's λ is the slope of the weighted rate against the logarithm of its own power. The slopes of
            # all stations sum to Σ_k σ_k² g_k.
            power_slope = self._thin_surrogate(rows, receivers, ridge).power_slopes(precoder).sum((-2, -1)) - (
                gains * leaked
            ).sum(-1)
            ridge = (power_slope if penalties is None else power_slope - penalties.distortion).clamp(
                _LEAST_MULTIPLIER * ridge, ridge
            )
        if penalties is not None:
            penalties, ridge = penalties.with_power_step(ridge)
            if isinstance(self.weights, PowerControl):  # it backs off itself, so the precoder keeps the power 1
                penalties = replace(penalties, growth=torch.ones_like(penalties.growth))
        ridge = ridge + (ensemble.white_var * gains).sum(-1)  # the leakage through the white error
        if self.is_certain:
            return replace(self._thin_surrogate(rows, receivers, ridge), penalties=penalties)
        if errors is not None and factors is not None:
            return replace(
                self._thin_surrogate(rows, receivers, ridge),
                leakage=LeakageTerms(errors, gains, *factors),
                penalties=penalties,
            )
        quadratic = _gram(rows.flatten(-4, -2) * ensemble.size**-0.5)
        targets = by_station(receivers.targets.conj(), self.num_stations, -3)
        linear_parts = (
            targets[..., None] * select_own_users(rows, -3)[..., None, :]
        )  # [..., sample, user, filter, stream, tx]
        linear = linear_parts.sum((-5, -3)).flatten(-3, -2).mH / ensemble.size
        if errors is not None:
            quadratic = quadratic.add_(errors.weighted_sum(gains))
            # All streams share the quadratic term Σ_k g_k C_k, but a user's own streams do not leak. Adding g_k C_k F_k
            # to the linear term cancels their part to first order.
            linear = linear + self.for_streams(gains, precoder) * own_products
        if penalties is not None:
            quadratic = quadratic + as_matrix(penalties.quadratic)
            linear = linear if penalties.linear is None else linear + penalties.linear
        return Surrogate(regularize_in_place(quadratic, ridge), linear, ridge, self.transmitter, penalties)

    touch = surrogate_at  # its name in earlier releases

    def hold(self, response: NetworkResponse) -> None:
        """Prepare the following calls of `surrogate_at` for this F_RF, which will stay fixed. No result changes."""
        if self._error_covariances is not None and self.ensemble.paths is None:
            self._error_covariances.hold(response)

    def receive(self, received: Received, noise_var: Tensor, extra: Covariance | None) -> Receivers:
        """The users' MMSE receivers and WMMSE weights, for the effective channels `received = H_k F`.

        With `ceilings`, each eigenmode of a user has its own weight `w_k · exp(−2 max(0, r − ln(1 + ceiling_k)))`,
        where r is the rate of the mode in nat. So the weight falls once the mode exceeds the ceiling.

        Args:
            received: `H_k F` for each sampled channel.
            noise_var: The variance of each user's white noise.
            extra: The covariance of any further noise at each user's antennas.
        """
        weights = self.weights.unsqueeze(-2) if isinstance(self.weights, Tensor) else self.weights
        if self.ceilings is None:
            return Receivers.of(received, noise_var, weights, extra)
        highest_rates = self.ceilings.log1p()[..., None, :, None]
        unweighted = Receivers.of(received, noise_var, None, extra)
        user_weights = weights(unweighted.rates) if callable(weights) else weights

        def mode_weights(rates: Float[Tensor, "... users modes"]) -> Float[Tensor, "... users modes"]:
            attenuation = (-_CEILING_STIFFNESS * (rates - highest_rates).clamp_min(0)).exp()
            return attenuation if user_weights is None else user_weights[..., None] * attenuation

        return unweighted.weighted_by_mode(mode_weights, noise_var)

    def balanced(
        self,
        columns: Complex[Tensor, "stations ... n streams"],
        precoder: Precoder,
        distortion: Distortion | None = None,
        front: Complex[Tensor, "... 1 users chains rx"] | None = None,
        shares: Factors | None = None,
        progress: float = 0.0,
    ) -> Complex[Tensor, "stations ... n streams"]:
        """`columns` with each user's streams rescaled by the weights, which are a `Balancer` or a `PowerControl`.

        The problem must have one station. The caller has to scale the result back to the power budget.

        Args:
            columns: The matrix to rescale: the precoder F itself, or its baseband factor F_BB.
            precoder: The whole precoder F, at which the rates are evaluated.
            distortion: The distortion that the transmitter sends together with F.
            front: Where the users have phase shifters, orthonormal rows that span each user's `W_RFᴴ`.
            shares: The share of the power budget that each stream uses; by default its power.
            progress: The share of the design's rounds that is done, by which a `PowerControl` gives up floors.
        """
        assert isinstance(self.weights, Balancer | PowerControl) and self.num_stations == 1
        distortion = self._at_share(distortion)
        powers = power(precoder).sum(-2, keepdim=True)
        channels = self.ensemble.balancing_samples if front is None else front @ self.ensemble.balancing_samples
        noise_var, extra = self._disturbance(channels, self._leakage(precoder)[0], distortion)
        noise = noise_var[..., None, None] * identity(channels.shape[-2], channels)
        noise = noise if extra is None else noise + extra
        received = received_columns(channels, precoder)
        if isinstance(self.weights, PowerControl):
            amplifiers = None if distortion is None else distortion.amplifiers
            amplified = noise.new_zeros(1, 1)
            if amplifiers is not None:
                amplified = _received_covariance(Distortion(powers.new_zeros(()), amplifiers=amplifiers), channels)
            thermal = (self._thermal_noise * torch.ones_like(self.links.error_var[0])).unsqueeze(-2)
            user_powers = powers[0].unflatten(-1, (thermal.shape[-1], -1)).sum(-1)
            signals = ReceivedSignals(received, noise, thermal, amplified.expand_as(noise), user_powers)
            return self.weights.adjusted(columns[0], signals, progress)[None]
        if shares is not None and extra is not None:  # distortion grows with power, whatever the budget counts
            distortion_share = (diagonal(extra).sum(-1) / diagonal(noise).sum(-1)).mean((-2, -1))[..., None, None]
            shares = shares.lerp(powers / clamp_positive(powers.sum(-1, keepdim=True)), distortion_share)
        budget_shares = powers if shares is None else shares
        return self.weights.balanced(columns[0], received, noise, budget_shares[0])[None]

    def settled(self, precoder: Precoder, distortion: Distortion | None = None, progress: float = 0.0) -> Precoder:
        """A digital precoder scaled to the power 1, and `balanced` if the weights set the users' powers."""
        precoder = unit_power(precoder)
        if not isinstance(self.weights, Balancer | PowerControl):
            return precoder
        return unit_power(self.balanced(precoder, precoder, distortion, progress=progress))

    def behind(self, basis: Complex[Tensor, "... users rx chains"]) -> "Problem":
        """This problem at the users' RF chains: each H_k becomes `basis_kᴴ H_k`.

        `basis` has orthonormal columns that span each user's phase shifters W_RF, so the noise stays white.
        """
        return replace(self, links=replaced(self.links, matrix=basis.mH @ self.links.matrix))

    def modes(self, precoder: Precoder, distortion: Distortion | None = None) -> Complex[Tensor, "... users m m"]:
        """Each user's inverse MSE matrix at this precoder, averaged over the sampled channels.

        Multiplying a user's columns of F by the eigenvectors of this matrix decouples that user's streams.
        """
        targets = self._unweighted_receivers(precoder, distortion).targets
        return (targets.mH @ targets).mean(-4)

    def for_streams(self, values: PerUser, precoder: Precoder) -> Factors:
        """One value for each user, repeated for its streams and shaped to scale the columns of `precoder`."""
        of_places = by_station(values, self.num_stations, -1)
        return of_places.repeat_interleave(precoder.shape[-1] // of_places.shape[-1], -1).unsqueeze(-2)

    @cached_property
    def ensemble(self) -> Ensemble:
        """The source of the channel samples over which the expected rate is averaged."""
        return Ensemble(self.links, self.sampling)

    @property
    def is_certain(self) -> bool:
        """Whether the channel is a single matrix with at most a white error: no sampled drift, no error covariance."""
        return self.ensemble.paths is None and not self.links.has_covariance

    @property
    def is_empty(self) -> Bool[Tensor, "stations batch places"]:
        """For each of a station's K places (positions for a scheduled user), whether no user fills it."""
        levels = energy(self.own.matrix) + self.own.error_var
        return levels.reshape(*levels.shape[:2], -1, levels.shape[-1]).sum(2) == 0

    def split(self, flat: Tensor) -> Tensor:
        """A tensor of the shape `[stations · batch, ...]`, reshaped to `[stations, batch, ...]`."""
        return flat[None] if self.num_stations == 1 else flat.unflatten(0, (self.num_stations, -1))

    def joined(self, values: Tensor) -> Tensor:
        """A tensor of the shape `[stations, batch, ...]`, reshaped to `[stations · batch, ...]`. It undoes `split`."""
        return values[0] if self.num_stations == 1 else values.flatten(0, 1)

    def split_design(self, flat: Precoding) -> Precoding:
        """A design whose batch axis `stations · batch` is split into `[stations, batch]`, without its estimate.

        Where several stations share one F_RF, that F_RF is first repeated for each of them.
        """
        if self.num_stations > 1:
            flat = flat.as_sent()
        return map_tensors(self.split, replace(flat, estimate=None))

    def joined_design(self, design: Precoding) -> Precoding:
        """A design whose axes `[stations, batch]` are merged into one batch axis, without its estimate."""
        return map_tensors(self.joined, replace(design, estimate=None))

    @cached_property
    def _error_covariances(self) -> ErrorCovariances | None:
        return None if self.links.error_operator is None else ErrorCovariances(self.links.error_operator)

    @property
    def _thermal_noise(self) -> Noise:
        """The noise variance σ², divided by the share s of the precoder's power that will be sent."""
        if not isinstance(self.weights, PowerControl):
            return self.noise_var
        return self.noise_var / self.weights.share(self.links.matrix)[..., None]

    def _at_share(self, distortion: Distortion | None) -> Distortion | None:
        """A precoder's distortion relative to its signal, when only the share s of its power is sent."""
        if distortion is None or not isinstance(self.weights, PowerControl):
            return distortion
        return self.transmitter.at_share(distortion, self.weights.share(self.links.matrix))

    def _leakage(
        self, precoder: Precoder, factors: tuple[NetworkResponse | None, Baseband] | None = None
    ) -> tuple[Float[Tensor, "stations ... users"], Tensor]:
        """The power that each station leaks to each user through the estimation error, and the products `C_k F_k`.

        The power is `v_k ‖F‖² + Σ_{j≠k} tr(F_jᴴ C_k F_j)`, where v_k is the variance of the white error. The products
        are for each station's own users, and are 0 without an error covariance or with `factors`.
        """
        white = self.ensemble.white_var * energy(precoder)[..., None]
        if self._error_covariances is None:
            return white, precoder.new_zeros(())
        if factors is not None:
            response, baseband = factors
            leaked = self._error_covariances.through(response).leaked(baseband)
            return white + leaked.clamp_min(0), precoder.new_zeros(())
        leaked, own_products = self._error_covariances.leakage_of_precoder(precoder)
        return white + leaked, own_products

    def _disturbance(
        self, channels: Channels, leaked: Float[Tensor, "stations ... users"], distortion: Distortion | None
    ) -> tuple[Float[Tensor, "... 1 users"], Covariance | None]:
        """Each user's white noise variance `σ² + leakage`, and the covariance of the distortion at its antennas.

        The distortion also uses up some of the power budget, which the covariance counts as that much more noise.
        """
        noise_var = (self._thermal_noise + leaked.sum(0)).unsqueeze(-2)
        if distortion is None:
            return noise_var, None
        through_error = self.ensemble.white_var * distortion.radiated_power[..., None]
        if self._error_covariances is not None:
            through_error = through_error + self.links.error_var * distortion.diffuse_power[..., None]
            if distortion.dac_noise is not None:
                through_error = through_error + self._error_covariances.leaked_power(distortion.dac_noise)
        white = self._thermal_noise * distortion.budget_power[..., None].mean(0) + through_error.sum(0)
        received = _received_covariance(distortion, channels)
        return noise_var, received + white[..., None, :, None, None] * identity(received.shape[-1], received)

    def _penalties(
        self, distortion: Distortion | None, rows: Channels, gains: PerUser, precoder: Precoder
    ) -> Penalties | None:
        """The surrogate's penalties for amplifier distortion and for interference to other sites, if there are any.

        The amplifiers' penalty treats the estimation error as white.

        Args:
            rows: The channels behind the weighted receive filters, `filters_k H_k`.
            gains: `g_k = ‖filters_k‖²`, the weighted rate that user k loses to a unit of white noise.
        """
        neighbours = self.neighbours
        for_neighbours = (
            None if neighbours is None else Penalties.of_neighbours(neighbours.price(gains), precoder, neighbours.band)
        )
        if distortion is None or distortion.amplifiers is None:
            return for_neighbours
        band, ensemble = self.transmitter.band, self.ensemble
        all_rows = band.with_axis(rows.flatten(-4, -2), -3).flatten(-3, -2)
        error_var = ensemble.white_var + (self.links.error_var - self.links.white_var)
        moment = all_rows.mH @ all_rows / (band.size * ensemble.size)
        moment = regularize(moment, band.mean((error_var * gains).sum(-1), -1))
        price = distortion.amplifiers.power_gradient(band.shared(moment, -3))
        return Penalties.of_amplifiers(price, precoder, band).with_neighbours(for_neighbours)

    def _unweighted_receivers(self, precoder: Precoder, distortion: Distortion | None) -> Receivers:
        """The users' MMSE receivers for this precoder on the next channel samples, without the weights w_k."""
        channels = self.ensemble.draw()
        noise_var, extra = self._disturbance(channels, self._leakage(precoder)[0], self._at_share(distortion))
        return Receivers.of(received_columns(channels, precoder), noise_var, None, extra)

    def _thin_surrogate(self, rows: Tensor, receivers: Receivers, ridge: Tensor) -> LeastSquaresSurrogate:
        """The surrogate `‖rows F − targets‖² + ridge ‖F‖²` of a single channel sample, without further terms."""
        targets = by_station(receivers.target_matrix().squeeze(-3), self.num_stations, -1)
        return LeastSquaresSurrogate(rows.flatten(-4, -2), targets, ridge, None, self.transmitter)


def _received_covariance(distortion: Distortion, channels: Channels) -> Covariance:
    """The covariance of all stations' distortion at each user's antennas, on each channel sample."""
    return distortion.received_covariance(channels.flatten(-4, -3)).sum(0).unflatten(-3, channels.shape[-4:-2])


def _gram(rows: Complex[Tensor, "... rows n"]) -> Complex[Tensor, "... n n"]:
    """The Gram matrix `rowsᴴ rows`, in real arithmetic: a conjugated copy would take longer than the product."""
    parts = torch.view_as_real(rows).flatten(-2)
    products = parts.mT @ parts
    with_real, with_imag = torch.view_as_complex(products.unflatten(-1, (-1, 2))).unflatten(-2, (-1, 2)).unbind(-2)
    return with_real.add(with_imag, alpha=-1j)
