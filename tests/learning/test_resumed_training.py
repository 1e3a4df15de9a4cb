"""A training that was stopped and resumed, against an unbroken one."""

import csv

import pytest
import torch
import yaml
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import precoders as p
from precoders.learning.fitting import Learner
from tests import processes
from tests.learning.models import ComplexGains, Photographer, overrides_for
from tests.learning.test_trainers import DLP
from tests.learning.test_training import BRIEF, UNFOLDED, state

GAINS = [*overrides_for(ComplexGains), *BRIEF, "training.learning_rate=0.05"]
FEEDBACK = ["model=end_to_end", "csi.bits=4", "system.num_rx=1", *BRIEF]


@pytest.fixture
def stopped(train, monkeypatch):
    """Trains until Ctrl-C comes in place of this batch, counted from 0."""

    def run(*overrides, at_batch):
        def interrupt(learner, *_):
            if learner.trainer.fit_loop.epoch_loop.total_batch_idx == at_batch:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(Learner, "on_train_batch_start", interrupt)
            train(*overrides)

    return run


def last_state(folder):
    return torch.load(folder / "model/last.ckpt", weights_only=True)["state_dict"]


def curves(folder):
    with (folder / "curves.csv").open(newline="") as file:
        return [tuple(line.values()) for line in csv.DictReader(file)]


def assert_same_weights(folder, unbroken):
    torch.testing.assert_close(last_state(folder), last_state(unbroken), rtol=0, atol=0)
    torch.testing.assert_close(state(folder), state(unbroken), rtol=0, atol=0)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (GAINS, ["val_check_interval=2"]),
        (GAINS, ["val_check_interval=3", "check_val_every_n_epoch=null"]),
        (GAINS, ["val_check_interval=0.5", "accumulate_grad_batches=3"]),
        (GAINS, ["check_val_every_n_epoch=2"]),
        (UNFOLDED, ["precision=64-true"]),
        (FEEDBACK, []),
    ],
    ids=["within epochs", "across epochs", "accumulated", "every second epoch", "double precision", "trained CSI"],
)
def test_a_resumed_training_has_the_weights_and_curves_of_an_unbroken_one(model, options, train, stopped):
    overrides = [*model, "training.epochs=3", *(f"+trainer.{option}" for option in options)]
    unbroken = train(*overrides, name="unbroken")
    stopped(*overrides, at_batch=7)
    resumed = train(*overrides, "resume=true")
    assert_same_weights(resumed, unbroken)
    assert curves(resumed) == curves(unbroken)


def test_two_processes_resume_to_the_weights_of_an_unbroken_training(tmp_path):
    overrides = [*overrides_for(Photographer), f"+model.root={tmp_path}", *BRIEF, "trainer=ddp"]
    overrides += ["training.batches_per_epoch=8", "resume=true"]
    for name in ("unbroken", "stopped"):
        if name == "stopped":
            assert torch.load(tmp_path / "stopped/model/last.ckpt", weights_only=True)["global_step"] == 4
        done = processes.run("train.py", *overrides, f"output_dir={tmp_path / name}")
        assert done.returncode == 0, done.stderr
    assert_same_weights(tmp_path / "stopped", tmp_path / "unbroken")


@pytest.mark.parametrize(
    "option", ["accumulate_grad_batches=2", "precision=64-true", "gradient_clip_val=0.1", "val_check_interval=2"]
)
def test_a_trainer_that_would_give_other_weights_is_refused(option, train, stopped):
    key, _, value = option.partition("=")
    stopped(*GAINS, f"+trainer.{option}", at_batch=5)
    with pytest.raises(p.InputError, match=rf"trainer\.{key} was '?{value}'? and is now"):
        train(*GAINS, "resume=true")


def test_a_trainer_may_change_what_leaves_the_weights_alone(train, stopped):
    stopped(*GAINS, at_batch=5)
    harmless = ["+trainer.log_every_n_steps=2", "trainer.num_sanity_val_steps=1", "+trainer.precision=32-true"]
    assert_same_weights(train(*GAINS, *harmless, "resume=true"), train(*GAINS, name="unbroken"))


def test_a_folder_without_a_record_of_its_trainer_refuses_another_schedule_and_then_resumes(train, stopped, tmp_path):
    overrides = [*GAINS, "training.epochs=3"]
    stopped(*overrides, "+trainer.accumulate_grad_batches=2", at_batch=5)
    path = tmp_path / "trained/training.yaml"
    path.write_text(yaml.safe_dump({k: v for k, v in yaml.safe_load(path.read_text()).items() if k != "trainer"}))
    with pytest.raises(p.InputError, match="has 6 steps in all, but this trainer gives it 12"):
        train(*overrides, "resume=true")
    overrides.append("+trainer.accumulate_grad_batches=2")
    assert_same_weights(train(*overrides, "resume=true"), train(*overrides, name="unbroken"))


@pytest.mark.parametrize("abandoned", [GAINS, DLP], ids=["same model", "other model"])
def test_the_curves_drop_an_attempt_that_never_reached_a_checkpoint(abandoned, train, stopped):
    stopped(*abandoned, "training.batches_per_epoch=20", at_batch=12)
    folder = train(*GAINS)
    assert curves(folder) == curves(train(*GAINS, name="alone"))
    shown = EventAccumulator(str(folder / "model")).Reload().Scalars("train/loss")
    assert [event.step for event in shown] == list(range(8))
