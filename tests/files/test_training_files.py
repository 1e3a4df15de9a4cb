"""Trained weights refuse to be scored on their training data, and take any other file."""

import shutil
import warnings

import numpy as np
import pytest
import torch

import precoders as p

FILE = ["channel=file", "channel.axes=[drop,user,rx,tx,subcarrier]", "system.num_rf=2"]
BRIEF = [
    *("model=unfolded", "model.layers=1", "trainer.enable_progress_bar=false"),
    *("training.epochs=1", "training.batch_size=2", "training.batches_per_epoch=2"),
]


@pytest.fixture
def files(tmp_path):
    """Three files of one size, of which two have one name."""
    paths = [tmp_path / "train/H.npy", tmp_path / "second.npy", tmp_path / "test/H.npy"]
    channel = p.CorrelatedChannel(p.System(8, 2, 2, 1, num_subcarriers=2))
    for seed, path in enumerate(paths):
        path.parent.mkdir(exist_ok=True)
        np.save(path, channel(20, torch.Generator().manual_seed(seed)).snapshots[:, 0].movedim(1, -1).numpy())
    return paths


@pytest.fixture
def weights(train, files):
    return train(*BRIEF, *FILE, f"channel.path=[{files[0]},{files[1]}]") / "weights.pt"


@pytest.fixture
def score(evaluate, weights):
    def run(path, *words):
        method = ["method=unfolded", "method.layers=1", f"++method.checkpoint={weights}"]
        brief = ["snr_db=10", "num_realizations=4", "figures=[]", "overwrite=true"]
        return evaluate(*method, *FILE, *brief, f"channel.path={path}", *words)

    return run


def refuses(score, *arguments):
    with pytest.raises(p.InputError, match=r"was trained on.*channel\.split=test"):
        score(*arguments)


@pytest.mark.parametrize("is_old", [False, True])
def test_each_training_file_is_refused_and_an_unseen_one_of_the_same_name_is_not(files, weights, score, is_old):
    first, second, unseen = files
    if is_old:  # such a checkpoint has the hash, name and size of the first file, and the list of paths
        stored = torch.load(weights, weights_only=True)
        stored["channel"].pop("contents", None)
        stored["channel"]["file_ids"] = stored["channel"]["file_ids"][:2]
        torch.save(stored, weights)
    score(unseen)
    refuses(score, second)
    score(second, "channel.split=test")
    refuses(score, first, "channel.subcarrier=1")
    refuses(score, shutil.copy(first, first.with_name("renamed.npy")))
    refuses(score, shutil.copy(first, unseen), "channel.subcarrier=1")


def test_a_renamed_copy_of_the_second_file_is_refused(files, score):
    refuses(score, shutil.copy(files[1], files[1].with_name("renamed.npy")))


def test_a_file_is_known_by_its_content_however_it_is_read(files, score):
    first, second, unseen = files
    refuses(score, shutil.copy(second, second.with_name("renamed.npy")), "channel.subcarrier=1")
    refuses(score, shutil.copy(first, first.with_name("renamed.npy")), "channel.conjugate=true")
    score(unseen, "channel.subcarrier=1")


def test_training_users_are_found_in_another_file(files, score, tmp_path):
    first, second, unseen = map(np.load, files)
    np.save(tmp_path / "part.npy", 2 * second[9:1:-1].astype(np.complex128))
    refuses(score, tmp_path / "part.npy")
    np.save(tmp_path / "mixed.npy", np.concatenate([first[:5], unseen]))
    with pytest.warns(UserWarning, match="trained on 20% of the users"):
        score(tmp_path / "mixed.npy")
    np.save(tmp_path / "held_out.npy", first[16:])
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*of the users")
        score(tmp_path / "held_out.npy")


def test_another_array_of_the_training_file_is_unseen(files, train, evaluate, tmp_path):
    np.savez(tmp_path / "both.npz", train=np.load(files[0]), test=np.load(files[2]))
    file = [*FILE, f"channel.path={tmp_path / 'both.npz'}"]
    weights = train(*BRIEF, *file, "channel.key=train") / "weights.pt"
    words = ["method=unfolded", "method.layers=1", f"++method.checkpoint={weights}", "num_realizations=4", *file]
    refuses(evaluate, *words, "channel.key=train")
    evaluate(*words, "channel.key=test", "snr_db=10", "figures=[]")
