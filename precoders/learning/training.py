"""Training any method on the rates that it reaches on the true channel."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor, nn

from precoders.base.batching import map_tensors
from precoders.base.errors import InputError, require, require_range
from precoders.base.randomness import Purpose, kept_global_generators, seeded, uniform
from precoders.channels.scenario import Scenario, Scene
from precoders.learning.fitting import VALIDATION_BATCHES, Learner, NumberedBatches, fit
from precoders.learning.joint import TrainedCSI, is_trainable
from precoders.learning.model_settings import settings_record
from precoders.learning.provenance import Provenance
from precoders.learning.weights import record, save_weights
from precoders.metrics.trial import Trial
from precoders.signals.observation import Observation
from precoders.signals.validity import transmittable
from precoders.solver.objective import Kind, Objective
from precoders.studies.refining import refined

_THROUGH_PHASES = "behind rounded phases, use phase_shifters(..., straight_through=True)"
_THROUGH_BITS = "let it pass any rounding, as in soft + (hard - soft).detach()"


@dataclass(frozen=True)
class Batch:
    """The scene is drawn within the step, so that a trained CSI measures with the weights of that step.

    Attributes:
        seed: For what a model draws itself, such as dropout.
        convert: Takes each tensor to the trainer's device and precision.
    """

    draw: Callable[[], Scene]
    seed: int
    convert: Callable[[Tensor], Tensor] = lambda value: value

    @property
    def scene(self) -> Scene:
        """Drawn at full precision, whatever the trainer's."""
        with kept_global_generators(self.seed + 1), torch.autocast("cpu", enabled=False):
            drawn = self.draw()
        scene = map_tensors(self.convert, drawn)
        if (pilots := drawn.observation.pilot_matrix) is not None:
            scene = replace(scene, observation=replace(scene.observation, pilot_matrix=self.convert(pilots)))
        return scene


class Scenes(NumberedBatches):
    """Each batch has one SNR: drawn from the range for training, and spread evenly over it for validation."""

    def __init__(
        self, scenario: Scenario, seed: int, size: int, per_epoch: int, snr_db: Sequence[float], exact_share: float
    ) -> None:
        super().__init__(per_epoch)
        self.scenarios = {purpose: scenario.for_training(purpose, seed) for purpose in ("training", "validation")}
        self.seed = seed
        self.size = size
        self.snr_db = snr_db
        self.exact_share = exact_share

    def batch(self, purpose: Purpose, number: int) -> Batch:
        generator = seeded(purpose, self.seed, number)
        place = float(uniform((), 0, 1, generator)) if purpose == "training" else (number + 0.5) / VALIDATION_BATCHES
        snr_db = self.snr_db[0] + place * (self.snr_db[1] - self.snr_db[0])
        return Batch(partial(self._scene, purpose, number, snr_db), generator.initial_seed())

    def _scene(self, purpose: Purpose, number: int, snr_db: float) -> Scene:
        scene = self.scenarios[purpose].batch(self.size, snr_db, purpose, self.seed, number)
        if int((number + 1) * self.exact_share) > int(number * self.exact_share):
            scene = replace(scene, observation=Observation(scene.channel.clone(), scene.observation.noise_var))
        return scene


class MethodLearner(Learner):
    """The method sees the observation, and the loss is minus the objective on the channel at transmission time."""

    weight_decay = 0.0

    def __init__(self, method: nn.Module, scenario: Scenario, objective: Objective, *schedule: Any) -> None:
        super().__init__(method, *schedule)
        self.scenario = scenario
        self.objective = objective
        self.trained_csi = TrainedCSI(scenario.csi) if is_trainable(scenario.csi) else None

    def rates(self, batch: Batch) -> Float[Tensor, "batch users"]:
        """Outside of training, the precoder is first held against the hardware."""
        system = self.scenario.system
        scene = batch.scene if self.trained_csi is None else self.trained_csi.scene(lambda: batch.scene)
        noise_var = scene.observation.noise_var
        with kept_global_generators(batch.seed):
            precoding = self.network(scene.observation)
            if not self.training:
                transmittable(system, type(self.network).__name__, precoding, len(scene.channel))
            sent = precoding.at_antennas().on(system)
            if scene.arriving is not None:
                sent = refined(self.scenario, scene, self.network, sent, noise_var)[1].on(system)
        return Trial.of(system, scene, sent, noise_var).downlink.rates()

    def loss(self, batch: Batch) -> Float[Tensor, ""]:
        return -self.objective.value(self.rates(batch)).mean().float()

    def scores(self, batch: Batch) -> dict[str, Tensor]:
        rates = self.rates(batch).float()
        loss = -self.objective.value(rates).mean()
        return {"loss": loss, "sum_rate": rates.sum(-1).mean(), "min_user_rate": rates.amin(-1).mean()}

    def converted(self, batch: Batch, convert: Callable[[Tensor], Tensor]) -> Batch:
        return replace(batch, convert=convert)

    def on_train_epoch_start(self) -> None:
        if self.trained_csi is not None:
            self.trained_csi.train()

    def on_after_backward(self) -> None:
        if not all(value.grad is None or value.grad.isfinite().all() for value in self.parameters()):
            raise InputError("the gradient is no longer finite; lower training.learning_rate, or check the model")


class Training:
    """Trains the parameters of a method and of the scenario's CSI, and writes those of its best epoch to `weights.pt`.

    Args:
        batch_size: Realisations in a batch.
        snr_range_db: The downlink's lowest and highest SNR.
        exact_share: The share of the batches in which the method is given the true channel, so that one set of
            weights also serves perfect CSI.
        model_config: The config that made the model, for the weights to keep.
    """

    def __init__(
        self,
        model: nn.Module,
        scenario: Scenario,
        provenance: Provenance,
        seed: int,
        epochs: int = 10,
        learning_rate: float = 1e-3,
        batch_size: int = 64,
        batches_per_epoch: int = 100,
        snr_range_db: Sequence[float] = (0.0, 30.0),
        objective: Kind = "sum_rate",
        user_weights: Sequence[float] | None = None,
        exact_share: float = 0.0,
        model_config: dict[str, Any] | None = None,
    ) -> None:
        for name, value in {"epochs": epochs, "batch_size": batch_size, "batches_per_epoch": batches_per_epoch}.items():
            require(value >= 1, name, value, "at least 1")
        require(learning_rate > 0, "learning_rate", learning_rate, "positive")
        require(0 <= exact_share <= 1, "exact_share", exact_share, "between 0 and 1")
        require_range("snr_range_db", snr_range_db, -200, 200)
        if is_trainable(scenario.csi) and exact_share:
            raise InputError("exact_share would leave the CSI without a gradient in some batches; set it to 0")
        if not is_trainable(model) and not is_trainable(scenario.csi):
            raise InputError(f"{type(model).__name__} has no parameters to train; evaluate it as it is")
        system = scenario.system
        goal = Objective(objective, user_weights, system.num_users)
        self.data = Scenes(scenario, seed, batch_size, batches_per_epoch, snr_range_db, exact_share)
        about = record(system, provenance) | (settings_record(model, model_config) if model_config else {})
        self.learner = MethodLearner(model, scenario, goal, epochs, learning_rate, about)

    def networks(self) -> list[nn.Module]:
        """What is trained."""
        return list(self.learner.children())

    def run(self, folder: Path, options: dict[str, Any]) -> Path | None:
        """Train, going on from any `last.ckpt` in `folder`. Returns the weights' path in the first process."""
        self._try_one_batch()
        if options.get("strategy") == "ddp":  # a method need not use all its parameters on every kind of CSI
            options = options | {"strategy": "ddp_find_unused_parameters_true"}
        if not fit(self.learner, self.data, folder / "model", options):
            return None
        csi = None if self.learner.trained_csi is None else self.learner.trained_csi.csi
        save_weights(folder / "weights.pt", self.learner.network, self.learner.record, csi)
        return folder / "weights.pt"

    def _try_one_batch(self) -> None:
        """On a copy, so that a method that breaks the hardware's limits or has no gradient stops at once."""
        scenario = self.learner.scenario
        learner, data = copy.deepcopy((self.learner, self.data), _shared_sources(scenario, self.data))
        batch = data.batch("validation", 0)
        with torch.no_grad():
            self.data.scenarios["validation"].warn_of_weak_pilots(batch.scene, self.data.snr_db[1])
            learner.eval().scores(batch)
        loss = learner.train().loss(batch)
        if loss.requires_grad:
            loss.backward()
        for part, remedy in ((learner.network, _THROUGH_PHASES), (learner.scenario.csi, _THROUGH_BITS)):
            has_gradient = any(value.grad is not None and value.grad.any() for value in part.parameters())
            if is_trainable(part) and not has_gradient:
                raise InputError(f"no gradient reaches the parameters of {type(part).__name__}; {remedy}")


def _shared_sources(scenario: Scenario, data: Scenes) -> dict[int, Any]:
    """What a trial copy shares with the training: the channels, which may be large, and a CSI that stays fixed."""
    shared = [each.channel for each in (scenario, *data.scenarios.values())]
    return {id(part): part for part in (*shared, *([] if is_trainable(scenario.csi) else [scenario.csi]))}
