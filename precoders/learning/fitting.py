"""What every training shares: the optimiser, the logs, the checkpoints and resuming."""

import logging
import warnings
from pathlib import Path
from typing import Any

import torch
from jaxtyping import Float
from lightning import LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from precoders.base.errors import InputError
from precoders.base.randomness import Purpose

VALIDATION_BATCHES = 8
_HARMLESS = (
    ".*does not have many workers",
    ".*exists and is not empty",
    ".*LeafSpec",
    ".*transfer_batch_to_device",
    ".*than the logging interval",
)


class Learner(LightningModule):
    """Trains `network` by AdamW on a one-cycle schedule. A subclass gives the `loss` and further `scores`."""

    weight_decay = 0.01

    def __init__(self, network: Any, epochs: int, learning_rate: float, record: dict[str, Any]) -> None:
        super().__init__()
        self.network = network
        self.epochs = epochs
        self.learning_rate = learning_rate
        self.record = record

    def loss(self, batch: Any) -> Float[Tensor, ""]:
        raise NotImplementedError

    def scores(self, batch: Any) -> dict[str, Tensor]:
        """On a validation batch. The lowest mean `loss` makes the best checkpoint."""
        raise NotImplementedError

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
        cycle = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.learning_rate, total_steps=steps + 1)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": cycle, "interval": "step"}}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint.update(self.record)


class NumberedBatches(LightningDataModule):
    """A batch depends on its number alone, so a resumed training sees the same data."""

    def __init__(self, batches_per_epoch: int) -> None:
        super().__init__()
        self.batches_per_epoch = batches_per_epoch

    def batch(self, purpose: Purpose, number: int) -> Any:
        raise NotImplementedError

    def train_dataloader(self) -> DataLoader[Any]:
        first = self.batches_per_epoch * (self.trainer.current_epoch if self.trainer else 0)
        return DataLoader(_Batches(self, "training", range(first, first + self.batches_per_epoch)), batch_size=None)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(_Batches(self, "validation", range(VALIDATION_BATCHES)), batch_size=None)


class _Batches(Dataset[Any]):
    def __init__(self, data: NumberedBatches, purpose: Purpose, numbers: range) -> None:
        self.data = data
        self.purpose = purpose
        self.numbers = numbers

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, index: int) -> Any:
        return self.data.batch(self.purpose, self.numbers[index])


def fit(learner: Learner, data: NumberedBatches, folder: Path, options: dict[str, Any]) -> bool:
    """Train, going on from any `last.ckpt` in `folder`. In the first process, load the best weights and say so."""
    logging.getLogger("lightning.pytorch.utilities.rank_zero").setLevel(logging.WARNING)
    best = ModelCheckpoint(folder, "best", monitor="val/loss", enable_version_counter=False)
    last = ModelCheckpoint(folder, "last", enable_version_counter=False)
    logger = TensorBoardLogger(folder, name="", version="", default_hp_metric=False)
    # Under SLURM, Lightning resumes from any hpc_ckpt_*.ckpt in its root, which is the working folder by default.
    if "default_root_dir" in options:
        warnings.warn("trainer.default_root_dir has no effect: everything goes to output_dir", stacklevel=1)
    options = options | {"default_root_dir": folder}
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
        resumed = folder / "last.ckpt"
        trainer.fit(learner, data, ckpt_path=resumed if resumed.exists() else None, weights_only=True)
    trainer.strategy.barrier()
    if trainer.is_global_zero:
        learner.load_state_dict(torch.load(folder / "best.ckpt", weights_only=True)["state_dict"])
    return trainer.is_global_zero
