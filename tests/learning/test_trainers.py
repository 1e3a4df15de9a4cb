"""Lightning's options, signals and SLURM's variables."""

import signal
import subprocess
import sys

import pytest
import torch

import precoders as p
from precoders.learning.fitting import Learner
from tests import processes
from tests.learning.models import ComplexGains, MixedGains, overrides_for
from tests.learning.test_training import BRIEF, UNFOLDED, state

DLP = [
    *("system.num_tx=16", "system.num_rf=4", "system.num_users=2", "trainer.enable_progress_bar=false"),
    *("training.estimator.epochs=1", "training.analog.epochs=1", "training.batches_per_epoch=2"),
]
MODELS = pytest.mark.parametrize("model", [UNFOLDED, DLP], ids=["unfolded", "dlp"])


def evaluates(capsys, evaluate, rows):
    words = capsys.readouterr().out.splitlines()[-1].replace('"', "").split()[2:]
    return float(rows(evaluate(*words, "num_realizations=1"), metric="sum_rate")[0]["mean"]) > 1


@MODELS
def test_double_precision_gives_weights_that_any_run_can_use(model, train, evaluate, rows, capsys):
    train(*model, "+trainer.precision=64-true")
    assert evaluates(capsys, evaluate, rows)


@MODELS
def test_a_fast_dev_run_says_what_its_weights_are(model, train, evaluate, rows, capsys):
    with pytest.warns(UserWarning, match="those of its last step"):
        train(*model, "+trainer.fast_dev_run=true")
    assert evaluates(capsys, evaluate, rows)


@pytest.mark.parametrize("model", [ComplexGains, MixedGains])
def test_double_precision_reaches_complex_parameters_and_buffers(model, train):
    weights = state(train(*overrides_for(model), *BRIEF, "+trainer.precision=64-true"))
    assert weights["gains"].dtype == weights["mixing"].dtype == torch.complex128
    assert (weights["gains"] != weights["gains"].to(torch.complex64)).all()  # they have used the further digits


def test_clipping_by_value_limits_both_parts_of_a_complex_gradient(train, monkeypatch):
    clip = Learner.configure_gradient_clipping
    gradients = []

    def watched(learner, *arguments, **options):
        before = learner.network.gains.grad.clone()
        clip(learner, *arguments, **options)
        gradients.append((before, learner.network.gains.grad.clone()))

    monkeypatch.setattr(Learner, "configure_gradient_clipping", watched)
    by_value = ["+trainer.gradient_clip_val=0.05", "+trainer.gradient_clip_algorithm=value"]
    train(*overrides_for(MixedGains), *BRIEF, *by_value)
    before, after = map(torch.stack, zip(*gradients, strict=True))
    assert before.real.abs().max() > 0.05 and before.imag.abs().max() > 0.05
    assert torch.equal(after, torch.complex(before.real.clamp(-0.05, 0.05), before.imag.clamp(-0.05, 0.05)))


def test_half_precision_is_refused(train):
    with pytest.raises(p.InputError, match="use 32-true"):
        train(*UNFOLDED, "+trainer.precision=bf16-true")


def test_a_terminated_training_fails_with_a_hint_and_resumes_to_the_same_weights(train, tmp_path):
    words = [*UNFOLDED, "training.epochs=5"]
    folder = tmp_path / "trained"
    has_checkpoint = (folder / "model/last.ckpt").exists
    done = processes.run("train.py", *words, f"output_dir={folder}", stop=signal.SIGTERM, once=has_checkpoint)
    assert "resume=true" in done.stderr
    assert done.returncode == 128 + signal.SIGTERM and not (folder / "weights.pt").exists()
    torch.testing.assert_close(state(train(*words, "resume=true")), state(train(*words, name="unbroken")))


def test_ddp_on_one_slurm_task_is_refused(tmp_path):
    job = {"SLURM_JOB_ID": "1", "SLURM_JOB_NAME": "a", "SLURM_NTASKS": "1", "SLURM_STEP_NUM_TASKS": "1"}
    job |= dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"), "0")
    done = processes.run("train.py", *UNFOLDED, "trainer=ddp", f"output_dir={tmp_path}", env=job)
    assert done.returncode == 1 and "srun --ntasks=2" in done.stderr


def test_lightning_is_not_first_imported_on_the_meta_device(tmp_path):
    script = f"""
import sys, torch

class Spy:
    def find_spec(self, name, *_):
        if name == "lightning":
            print(torch.empty(0).device)
            sys.exit()

sys.meta_path.insert(0, Spy())
sys.argv = ["train.py", "output_dir={tmp_path}"]
from precoders.harness.cli import train
train()
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout == "cpu\n"
