"""What every training shares: the optimiser, the logs, the checkpoints and resuming."""

import inspect
import logging
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import SLURMEnvironment
from lightning.pytorch.strategies import ParallelStrategy
from lightning.pytorch.utilities.exceptions import SIGTERMException
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from precoders.base.atomic import writing
from precoders.base.errors import TERMINATED, InputError, exit_as_terminated
from precoders.base.randomness import Purpose

VALIDATION_BATCHES = 8
_PRECISIONS = ("32-true", "64-true", "bf16-mixed")
_HARMLESS = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*LeafSpec",
    ".*transfer_batch_to_device",
    ".*than the logging interval",
    ".*`srun` command is available",
)
# The trainer's options that change the weights by rounding at most. A training records `devices` by itself.
_FREE_ON_RESUME = {
    *("accelerator", "devices", "strategy", "benchmark", "deterministic", "inference_mode", "default_root_dir"),
    *("enable_progress_bar", "enable_model_summary", "enable_autolog_hparams", "log_every_n_steps", "profiler"),
    *("detect_anomaly", "num_sanity_val_steps", "limit_test_batches", "limit_predict_batches"),
}


class Learner(LightningModule):
    """Trains `network` by AdamW on a one-cycle schedule. A subclass gives the `loss` and further `scores`."""

    weight_decay = 0.01

    def __init__(self, network: Any, epochs: int, learning_rate: float, record: dict[str, Any]) -> None:
        super().__init__()
        self.network = network
        self.epochs = epochs
        self.learning_rate = learning_rate
        self.record = record
        self.resumed_steps: int | None = None  # the length of the schedule in a checkpoint that was loaded

    def loss(self, batch: Any) -> Float[Tensor, ""]:
        raise NotImplementedError

    def scores(self, batch: Any) -> dict[str, Tensor]:
        """On a validation batch. The lowest mean `loss` makes the best checkpoint."""
        raise NotImplementedError

    def converted(self, batch: Any, convert: Callable[[Tensor], Tensor]) -> Any:
        """The batch, with `convert` applied to each of its tensors."""
        return tuple(map(convert, batch))

    def setup(self, stage: str) -> None:
        """Convert the weights to double precision, if the trainer asks for it.

        Lightning converts only the real ones, and only after it has loaded a checkpoint, which would be rounded.
        """
        if self.trainer.precision == "64-true":
            self._apply(_in_double)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        """In the precision of the weights. Lightning would leave complex tensors as they are."""
        real = next(value for value in self.parameters() if value.requires_grad).dtype.to_real()

        def convert(value: Tensor) -> Tensor:
            return (_in_double(value) if real == torch.float64 else value).to(device)

        return self.converted(batch.content, convert)

    def training_step(self, batch: Any, index: int) -> Float[Tensor, ""]:
        loss = self.loss(batch)
        if not loss.isfinite():
            raise InputError("the training loss is no longer finite; lower the learning_rate")
        self.log("train/loss", loss, batch_size=1)
        return loss

    def validation_step(self, batch: Any, index: int) -> None:
        scores = {f"val/{name}": value for name, value in self.scores(batch).items()}
        self.log_dict(scores, prog_bar=True, sync_dist=True, batch_size=1)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torch.optim.AdamW(self.parameters(), self.learning_rate, weight_decay=self.weight_decay)
        steps = int(self.trainer.estimated_stepping_batches)
        if self.resumed_steps not in (None, steps):
            raise InputError(
                f"the training to resume has {self.resumed_steps} steps in all, but this trainer gives it {steps}; "
                "change the trainer back, or choose another output_dir"
            )
        cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.learning_rate, total_steps=steps + 1)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        """A parameter that is used as `w.conj()` gets a lazily conjugated gradient, which Adam cannot take."""
        for value in self.parameters():
            if value.grad is not None:
                value.grad = value.grad.resolve_conj()

    def configure_gradient_clipping(
        self, optimizer: Optimizer, gradient_clip_val: float | None = None, gradient_clip_algorithm: str | None = None
    ) -> None:
        """Clipping by value limits the real and the imaginary part of a complex gradient separately."""
        if gradient_clip_algorithm != "value" or gradient_clip_val is None or gradient_clip_val <= 0:
            super().configure_gradient_clipping(optimizer, gradient_clip_val, gradient_clip_algorithm)
            return
        for gradient in (value.grad for value in self.parameters() if value.grad is not None):
            parts = torch.view_as_real(gradient) if gradient.is_complex() else gradient
            parts.clamp_(-gradient_clip_val, gradient_clip_val)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.record)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        self.resumed_steps = checkpoint["lr_schedulers"][0]["total_steps"] - 1
        # In a folder that has been moved, Lightning would forget the best epoch and write over its weights.
        for saver in self.trainer.checkpoint_callbacks:
            if isinstance(saver, ModelCheckpoint) and (state := checkpoint["callbacks"].get(saver.state_key)):
                path = str(Path(str(saver.dirpath), f"{saver.filename}.ckpt"))
                state |= {key: state[key] and path for key in ("best_model_path", "kth_best_model_path")}
                state["best_k_models"] = {path: state["best_model_score"]} if state["best_k_models"] else {}
                state["dirpath"] = saver.dirpath


def _in_double(value: Tensor) -> Tensor:
    """A real or complex tensor in double precision. Whole numbers and masks stay as they are."""
    if value.is_complex():
        return value.to(torch.complex128)
    return value.double() if value.is_floating_point() else value


class NumberedBatches(LightningDataModule):
    """A batch depends on its number alone, so a resumed training sees the same data."""

    def __init__(self, batches_per_epoch: int) -> None:
        super().__init__()
        self.batches_per_epoch = batches_per_epoch

    @property
    def validation_batches(self) -> int:
        return VALIDATION_BATCHES

    def batch(self, purpose: Purpose, number: int) -> Any:
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Any]:
        epoch = self.trainer.current_epoch if self.trainer else 0
        first = self.batches_per_epoch * epoch
        batches = _Batches(self, "training", range(first, first + self.batches_per_epoch))
        if self.trainer is None or self.trainer.world_size == 1:
            return DataLoader(batches, batch_size=None)
        # Lightning's own sampler would shuffle the first epoch after a resume as if it were epoch 0.
        sampler: DistributedSampler[Any] = DistributedSampler(
            batches, self.trainer.world_size, self.trainer.global_rank
        )
        sampler.set_epoch(epoch)
        return DataLoader(batches, batch_size=None, sampler=sampler)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Batches(self, "validation", range(self.validation_batches)), batch_size=None)


class _Sealed:
    """A batch that Lightning does not look into: it cannot convert a frozen dataclass."""

    def __init__(self, content: Any) -> None:
        self.content = content


class _Batches(Dataset[Any]):
    def __init__(self, data: NumberedBatches, purpose: Purpose, numbers: range) -> None:
        self.data = data
        self.purpose = purpose
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Any:
        return _Sealed(self.data.batch(self.purpose, self.numbers[index]))


def deciding_options(options: dict[str, Any]) -> dict[str, Any]:
    """Those of a trainer's `options` that decide the weights, and that a resumed training must therefore keep."""
    return {key: value for key, value in options.items() if key not in _FREE_ON_RESUME}


def with_default_options(options: dict[str, Any]) -> dict[str, Any]:
    """A trainer's `options`, with Lightning's default for each one that is left out."""
    defaults = {name: parameter.default for name, parameter in inspect.signature(Trainer).parameters.items()}
    return defaults | {"precision": "32-true", "val_check_interval": 1.0, "gradient_clip_algorithm": "norm"} | options


def fit(learner: Learner, data: NumberedBatches, folder: Path, options: dict[str, Any]) -> bool:
    """Train, going on from any `last.ckpt` in `folder`. In the first process, load the best weights and say so."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    best = ModelCheckpoint(folder, "best", monitor="val/loss", enable_version_counter=False)
    # Lightning would save this one at each validation, and a resume within an epoch repeats its first batches.
    last = ModelCheckpoint(folder, "last", enable_version_counter=False, save_on_train_epoch_end=True)
    # `purge_step` tells the readers of the logs to drop what an earlier attempt logged from that step on.
    logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False, purge_step=_steps_saved(folder))
    # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt in its root, which is the working folder by default.
    if "default_root_dir" in options:
        warnings.warn("trainer.default_root_dir has no effect: everything goes to output_dir", stacklevel=1)
    options = {"log_every_n_steps": 1} | options | {"default_root_dir": folder}
    _state_tasks_per_node()
    with warnings.catch_warnings():
        for harmless in _HARMLESS:
            warnings.filterwarnings("ignore", harmless)
        try:
            trainer = Trainer(
                max_epochs=learner.epochs,
                logger=logger,
                callbacks=[best, last],
                reload_dataloaders_every_n_epochs=1,
                **options,
            )
        except Exception as error:  # Lightning refuses options with several kinds of error
            raise InputError(f"trainer: {error}") from None
        _check_precision(trainer)
        _check_tasks(trainer)
        with writing(folder, among_other_work=True):
            _run(trainer, learner, data, folder)
    trainer.strategy.barrier()
    if not trainer.is_global_zero:
        return False
    if (folder / "best.ckpt").exists():
        learner.load_state_dict(torch.load(folder / "best.ckpt", weights_only=True)["state_dict"])
    else:
        warnings.warn("this trainer saved no validated epoch, so the weights are those of its last step", stacklevel=1)
    return True


def _steps_saved(folder: Path) -> int:
    """The number of steps that the last checkpoint has taken, or 0 without one."""
    path = folder / "last.ckpt"
    return torch.load(path, map_location="cpu", weights_only=True)["global_step"] if path.exists() else 0


def _run(trainer: Trainer, learner: Learner, data: NumberedBatches, folder: Path) -> None:
    # A requeue saves these from within a step, and going on from one would repeat the epoch's first batches.
    for path in folder.glob("hpc_ckpt_*.ckpt"):
        path.unlink(missing_ok=True)
    resumed = folder / "last.ckpt"
    on_interrupt = signal.getsignal(signal.SIGINT)
    exits_at_once = signal.getsignal(signal.SIGTERM) is exit_as_terminated
    if exits_at_once:  # once Lightning has noted the signal, it stops between two steps, and not within a save
        signal.signal(signal.SIGTERM, lambda *_: trainer.received_sigterm or exit_as_terminated())
    try:
        trainer.fit(learner, data, ckpt_path=resumed if resumed.exists() else None, weights_only=True)
    except SIGTERMException:  # it would exit with the code of success
        sys.exit(TERMINATED)
    except SystemExit as stop:
        if not isinstance(stop.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, on_interrupt)  # Lightning leaves it ignored
        raise stop.__context__ from None
    finally:
        if exits_at_once:
            signal.signal(signal.SIGTERM, exit_as_terminated)


def _check_precision(trainer: Trainer) -> None:
    if trainer.precision not in _PRECISIONS:
        raise InputError(
            f"trainer.precision={trainer.precision} has no complex linear algebra; use {', '.join(_PRECISIONS)}"
        )


def _state_tasks_per_node() -> None:
    """Lightning refuses a plain `srun --ntasks=N`, even where each node has got the same number."""
    if even := re.fullmatch(r"(\d+)(\(x\d+\))?", os.environ.get("SLURM_STEP_TASKS_PER_NODE", "")):
        os.environ.setdefault("SLURM_NTASKS_PER_NODE", even[1])


def _check_tasks(trainer: Trainer) -> None:
    """Under SLURM Lightning starts no processes, and still deals the batches out to all that it was told of."""
    if not SLURMEnvironment.detect():
        return
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    if not isinstance(trainer.strategy, ParallelStrategy):
        if tasks > 1:
            warnings.warn(
                f"each of the {tasks} tasks trains alone; trainer=ddp makes them share the work", stacklevel=1
            )
        return
    wanted = trainer.num_devices * trainer.num_nodes
    if isinstance(trainer.strategy.cluster_environment, SLURMEnvironment) and tasks != wanted:
        raise InputError(
            f"trainer.devices × num_nodes is {wanted}, but SLURM runs {tasks} task(s) here; start the training with "
            f"srun --ntasks={wanted}, or change the trainer"
        )
