"""The iterations that maximise a `Problem`: WMMSE for a digital precoder, and the joint ascent for a hybrid one.

Every round builds the quadratic WMMSE surrogate of the rate at the current precoder F. `wmmse` minimises that surrogate
over F. `HybridAscent` takes a gradient step on the phase shifters F_RF, and minimises it over the baseband F_BB.
"""

from dataclasses import dataclass, replace
from typing import Protocol

from jaxtyping import Complex, Float
from torch import Tensor

from precoders.base.gradients import inference_mode_if_no_grad
from precoders.base.linalg import block_diagonal, clamp_positive, eigh, orthonormal, unit_power, whitener
from precoders.radio.band import Band
from precoders.radio.network import LARGE_ARRAY, Analog, Baseband, NetworkResponse
from precoders.radio.power_limit import Factors, PowerLimit, Precoder
from precoders.signals.distortion import Distortion
from precoders.signals.interference import Received
from precoders.signals.transmitter import Transmitter
from precoders.solver.convergence import Convergence
from precoders.solver.max_min import Balancer
from precoders.solver.penalties import PowerBackoff
from precoders.solver.phase_ascent import USUAL_SCHEDULE, PhaseAscent
from precoders.solver.power_control import FIRST_STAGE_PROGRESS, PowerControl
from precoders.solver.power_multipliers import Prices, prices_for
from precoders.solver.problem import Problem, Receive
from precoders.solver.receivers import Covariance, Receivers
from precoders.solver.station_axes import by_station
from precoders.solver.surrogate import Surrogate

Sent = tuple[Baseband, Precoder, Distortion | None]  # F_BB, F = F_RF F_BB, and the distortion sent with them
_AVERAGING_WEIGHT = 0.5  # the newest surrogate's weight in the running average; it falls once the phases freeze
_STEP_DECAY = 0.5  # the share by which the phases' step has shrunk at the end
_MOMENTUM = 0.7
_MOMENTUM_END = 0.95  # the share of the rounds after which there is no momentum
_AMPLIFIER_ROUNDS = 8  # the last rounds, in which a large array models its amplifiers
# The passes of power control after the last round. Each changes the distortion and the antennas' loads a little.
_FLOOR_PASSES = 10
_TRIM_PASSES = 4  # each pass lowers the interference, so the SINRs rise and a little more can be trimmed


@inference_mode_if_no_grad
def wmmse(
    problem: Problem,
    start: Precoder,
    steps: int,
    momentum: float = 0.85,
    distorts: bool = False,
    is_last_stage: bool = False,
) -> Precoder:
    """A digital precoder that locally maximises `problem` under the total power limit, by WMMSE with momentum.

    The surrogate of the next step is built at `F + momentum · (F − F_previous)`, except after the first step and in the
    last tenth of the steps. A station ends below the power 1 where the problem's penalties make that better.
    With `distorts`, the design allows for the distortion of the problem's amplifiers. Unless this
    `is_last_stage` of the design, only the floors that are clearly out of reach are given up. If the problem
    `may_stop_early`, the steps end once they have converged.
    """
    solution = precoder = problem.settled(start)
    level = PowerBackoff()
    convergence = _convergence_of(problem, steps)
    for step in range(steps):
        sent = level.scaled(precoder)
        distortion = _transmitter_of_round(problem, steps - step).distortion(None, sent) if distorts else None
        surrogate = problem.surrogate_at(sent, distortion, convergence, (None, sent))
        level.update(surrogate.penalties)
        previous, solution = solution, surrogate.digital_from(sent)
        progress = (step + 1) / steps * (1 if is_last_stage else FIRST_STAGE_PROGRESS)
        # Max-min fairness balances a digital precoder without its distortion.
        solution = problem.settled(
            solution, distortion if isinstance(problem.weights, PowerControl) else None, progress
        )
        precoder = unit_power(solution.lerp(previous, -momentum)) if 0 < step < 0.9 * steps else solution
        if convergence and convergence.is_reached:
            break
    for _ in range(_floor_passes(problem) if distorts and is_last_stage else 0):
        solution = problem.settled(solution, problem.transmitter.distortion(None, solution), 1.0)
    return level.scaled(solution)


def _transmitter_of_round(problem: Problem, rounds_left: int) -> Transmitter:
    """The problem's transmitter, as a round models it when this many rounds are left, itself included.

    The amplifiers' distortion is an N_T × N_T matrix. On a large array it enters only in the last rounds.
    """
    is_early = rounds_left > _AMPLIFIER_ROUNDS and problem.links.matrix.shape[-1] >= LARGE_ARRAY
    return replace(problem.transmitter, evm=0.0) if is_early else problem.transmitter


def _convergence_of(problem: Problem, rounds: int) -> Convergence | None:
    """What tells when these rounds may stop, or `None` if all have to run.

    They do if they average over samples of a drift, and if only the last of them model the amplifiers.
    """
    has_equal_rounds = problem.ensemble.paths is None and _transmitter_of_round(problem, rounds) == problem.transmitter
    has_fixed_weights = isinstance(problem.weights, Tensor) and problem.ranks is not None
    return Convergence(problem, rounds) if problem.may_stop_early and has_equal_rounds and has_fixed_weights else None


def _has_floor(problem: Problem) -> bool:
    """Whether the problem has a floor under the users' rates."""
    return isinstance(problem.weights, PowerControl) and problem.weights.floor > 0


def _floor_passes(problem: Problem, cut: Factors | None = None) -> int:
    """How often power control runs again after the last round, where the powers also move a distortion or a `cut`."""
    is_exact = problem.transmitter.is_ideal and cut is None
    return _FLOOR_PASSES if _has_floor(problem) and not is_exact else 0


class AnalogSetting(Protocol):
    """The state of the analog network between the RF chains and the antennas. Its `response` is F_RF over the band."""

    @property
    def response(self) -> NetworkResponse: ...


@dataclass(frozen=True)
class FixedAnalog:
    """An F_RF that is not optimised: phase shifters that are held, or the basis in which a digital precoder lies."""

    response: NetworkResponse


class HybridReceivers:
    """A function that computes the MMSE receivers of users who have phase shifters W_RF, and the gradient for W_RF.

    Args:
        rx_analog: Each user's W_RF.
        receive: Computes the receivers from the signals at the users' RF chains, as `Problem.receive` does.

    Attributes:
        slope: After a call, the gradient `∂R/∂W_RF*` of the weighted rate R in nat, averaged over the band.
    """

    def __init__(self, rx_analog: Analog, receive: Receive, band: Band) -> None:
        self.rx_analog = band.shared(rx_analog, -4).unsqueeze(-4)
        self.receive = receive
        self.band = band
        self.slope: Analog | None = None

    def __call__(
        self, received: Received, noise_var: Float[Tensor, "... 1 users"], extra: Covariance | None
    ) -> Receivers:
        """The best receivers behind the users' phase shifters for `received = H_k F`. The call also sets `slope`.

        The returned filters include W_RF, so they apply to the signals at the antennas.
        """
        to_basis = whitener(self.rx_analog)
        front = (self.rx_analog @ to_basis).mH
        at_chains = self.receive(front @ received, noise_var, None if extra is None else front @ extra @ front.mH)
        baseband_filters = at_chains.filters @ to_basis.mH
        filters = baseband_filters @ self.rx_analog.mH
        residual = at_chains.target_matrix().unflatten(-2, filters.shape[-3:-1]) - filters @ received
        filter_slope = received @ residual.mH - noise_var[..., None, None] * filters.mH
        if extra is not None:
            filter_slope = filter_slope - extra @ filters.mH
        self.slope = self.band.mean((filter_slope @ baseband_filters).mean(-4), -4)
        return replace(at_chains, filters=filters)

    @property
    def front(self) -> Complex[Tensor, "... 1 users chains rx"]:
        """Orthonormal rows that span each user's `W_RFᴴ`. They map its antennas to its chains and keep noise white."""
        return orthonormal(self.rx_analog).mH


class HybridAscent:
    """The iteration that maximises a `Problem` over the phase shifters, delays and baseband of a hybrid precoder.

    Each round builds the WMMSE surrogate, takes a gradient step on the analog settings that are free, and solves for
    the baseband F_BB. For momentum, the next surrogate is built at `F + 0.7 (F − F_previous)`. If the estimate says
    how its paths may move before the transmission (their drift), each round draws new channels from that model, and
    uses a running average of the surrogates.

    Args:
        limit: The power limit: on the total, on each antenna, or on each user.
        setting: The stations' analog network. It is optimised in place if it is a `PhaseAscent`, and otherwise fixed.
        receivers: The users' phase shifters, if these are to be optimised too.
        max_share: The largest share of the power budget that a station may use; `None` for 1. A station uses less where
            the problem's `Penalties` make that better.
    """

    def __init__(
        self,
        problem: Problem,
        limit: PowerLimit,
        setting: AnalogSetting,
        receivers: PhaseAscent | None = None,
        max_share: Factors | None = None,
    ) -> None:
        self.problem = problem
        self.limit = limit
        self.prices = prices_for(limit)
        self.setting = setting
        self.receivers = receivers
        self.level = PowerBackoff(max_share)
        self.transmitter = problem.transmitter

    def run(self, baseband: Baseband, rounds: int, step: float = 0.0) -> Baseband:
        """Run the rounds from this F_BB, and return the last F_BB, within the power limit and any SINR ceilings.

        `step` is the approximate change of a phase in the first round, in radians. It falls to half by the last round.
        """
        problem, prices = self.problem, self.prices
        if not isinstance(self.setting, PhaseAscent):
            problem.hold(self.setting.response)
        self.transmitter = _transmitter_of_round(problem, rounds)
        baseband, precoder, distortion = self._scaled_and_balanced(baseband, self._reception())
        extrapolated = prices.first_precoder(precoder, problem.own.matrix)
        schedule = self.setting.schedule if isinstance(self.setting, PhaseAscent) else USUAL_SCHEDULE
        freezing_start, freezing_end = schedule.freezing
        average: Surrogate | None = None
        convergence = _convergence_of(problem, rounds) if self._may_stop_early else None
        for done in range(1, rounds + 1):
            reception = self._reception()
            factors = (self.setting.response, baseband)
            surrogate = problem.surrogate_at(extrapolated, distortion, reception or convergence, factors)
            prices.update(surrogate, extrapolated)
            self.level.update(surrogate.penalties)
            if problem.ensemble.size > 1 and isinstance(surrogate, Surrogate):
                share = min(_AVERAGING_WEIGHT, 2 / max(done - freezing_start * rounds, 1))
                surrogate = average = surrogate if average is None else average.towards(surrogate, share)

            progress = done / rounds
            step_size = step * (1 - _STEP_DECAY * progress)
            frozen_share = (progress - freezing_start) / (freezing_end - freezing_start)
            if isinstance(self.setting, PhaseAscent):
                self.setting.step(surrogate.slope(self.setting.response, prices), step_size, frozen_share)
            # F_BB adapts to W_RF one round late, so W_RF stops moving in the last rounds.
            if reception and self.receivers and not (progress > _MOMENTUM_END and self.receivers.is_realizable):
                assert reception.slope is not None
                self.receivers.step(reception.slope, step_size, frozen_share)

            previous = precoder
            self.transmitter = _transmitter_of_round(problem, rounds - done)
            baseband = prices.after_power_step(surrogate.baseband(self.setting.response, prices))
            baseband, precoder, distortion = self._scaled_and_balanced(baseband, reception, progress)
            extrapolated = precoder.lerp(previous, -_MOMENTUM * (progress < _MOMENTUM_END))
            extrapolated = extrapolated * self.level.scaled(prices.scale(extrapolated))
            if convergence and convergence.is_reached:
                break
        for _ in range(_floor_passes(problem, self.limit.backoff_factors(precoder))):
            baseband, precoder, distortion = self._scaled_and_balanced(baseband, self._reception(), 1.0)
        cut = self.limit.backoff_factors(precoder)
        if reception := self._reception():
            problem = problem.behind(reception.front.squeeze(-4).mH)
        return trimmed_to_ceilings(problem, self.setting.response, baseband if cut is None else baseband * cut)

    @property
    def _may_stop_early(self) -> bool:
        """Whether a steady rate shows convergence. Phases have yet to be rounded, and prices have yet to settle."""
        has_free_phases = isinstance(self.setting, PhaseAscent) or self.receivers is not None
        return not has_free_phases and type(self.prices) is Prices

    def _reception(self) -> HybridReceivers | None:
        if self.receivers is None:
            return None
        return HybridReceivers(self.receivers.analog, self.problem.receive, self.limit.band)

    def _scaled(self, baseband: Baseband, together: bool = False) -> Sent:
        """F_BB and `F = F_RF F_BB` scaled to the power that may be used, and the distortion that is sent with them.

        With `together`, all users are scaled by the same factor even under a limit on each user's power.
        """
        response = self.setting.response
        precoder = response.full_precoder(baseband)
        scale = self.level.scaled(self.prices.scale(precoder, together))
        baseband = baseband * scale
        return baseband, precoder * scale, self.transmitter.distortion(response.matrix, baseband)

    def _scaled_and_balanced(
        self, baseband: Baseband, reception: HybridReceivers | None, progress: float = 0.0
    ) -> Sent:
        """The scaled F_BB, F and distortion, after any step that the problem's weights take on the users' powers."""
        baseband, precoder, distortion = self._scaled(baseband)
        if not isinstance(self.problem.weights, Balancer | PowerControl):
            return baseband, precoder, distortion
        if _has_floor(self.problem) and (cut := self.limit.backoff_factors(precoder)) is not None:
            precoder = precoder * cut  # the floors have to hold for what is sent
            distortion = self.transmitter.distortion(self.setting.response.matrix, baseband * cut)
        front = None if reception is None else reception.front
        balanced = self.problem.balanced(baseband, precoder, distortion, front, self.prices.shares(precoder), progress)
        return self._scaled(balanced, together=True)


def trimmed_to_ceilings(problem: Problem, response: NetworkResponse | None, baseband: Baseband) -> Baseband:
    """F_BB with each stream's power lowered so that its SINR does not exceed the ceiling of its user.

    A user's streams are first rotated onto its eigenmodes, so that they do not interfere with each other. If the
    problem has no `ceilings`, F_BB is returned as it is. For a digital precoder, `response` is `None` and `baseband` is
    the whole precoder.
    """
    if problem.ceilings is None:
        return baseband

    def sent() -> tuple[Precoder, Distortion | None]:
        if response is None:
            return baseband, problem.transmitter.distortion(None, baseband)
        return response.full_precoder(baseband), problem.transmitter.distortion(response.matrix, baseband)

    stations = problem.num_stations
    if baseband.shape[-1] > problem.own.matrix.shape[-3]:
        rotations = eigh(problem.modes(*sent()))[1].flip(-1)
        baseband = baseband @ block_diagonal(by_station(rotations, stations, -3))
    for _ in range(_TRIM_PASSES):
        sinr = by_station(problem.sinr(*sent()), stations, -1).unsqueeze(-2)
        baseband = (
            baseband * (problem.for_streams(problem.ceilings, baseband) / clamp_positive(sinr)).clamp(max=1).sqrt()
        )
    return baseband
