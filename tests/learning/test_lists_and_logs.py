"""Training on lists of settings and under a link budget, and what a training logs."""

import csv
import tracemalloc
from types import SimpleNamespace

import pytest
import torch
from tensorboard.backend.event_processing.data_provider import MultiplexerDataProvider
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.backend.event_processing.plugin_event_multiplexer import EventMultiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins.base_plugin import TBContext
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups

import precoders as p
from precoders.learning.training import Scenes
from tests.learning.test_trainers import DLP
from tests.learning.test_training import BRIEF, UNFOLDED, printed_words

HERE = __name__
SEEN = []


class Witness(p.Method):
    """Notes what it is trained on. Its weights fit any system."""

    def __init__(self, system: p.System, **of_rzf) -> None:
        super().__init__(system)
        self.tilt = torch.nn.Parameter(torch.zeros(()))
        self.register_buffer("calls", torch.zeros(()))

    def design(self, estimate, noise_var):
        channel = estimate.matrix[..., 0, :]
        if self.training and channel.device.type != "meta":
            self.calls += 1
            SEEN.append((self.system, channel.detach(), noise_var, float(self.tilt.detach())))
        phases = channel.mH.angle() + (self.tilt + 0.1) * torch.arange(self.system.num_tx)[:, None]
        analog = p.phase_shifters(phases, 4, straight_through=True)
        users = analog.shape[-1]
        return p.Precoding(torch.eye(users).to(analog).expand(len(analog), -1, -1) / users**0.5, analog)


class Sized(Witness):
    def __init__(self, system: p.System, **of_rzf) -> None:
        super().__init__(system)
        self.shift = torch.nn.Parameter(torch.zeros(system.num_tx, 1))


def hparams_table(logdir):
    """The rows that TensorBoard's own backend serves for `tensorboard --logdir`."""
    runs = EventMultiplexer().AddRunsFromDirectory(str(logdir)).Reload()
    backend = backend_context.Context(TBContext(data_provider=MultiplexerDataProvider(runs, str(logdir))))
    request = api_pb2.ListSessionGroupsRequest(allowed_statuses=api_pb2.Status.values(), slice_size=100)
    groups = list_session_groups.Handler(RequestContext(), backend, "", request).run().session_groups
    return [
        SimpleNamespace(
            hparams={key: getattr(value, value.WhichOneof("kind")) for key, value in group.hparams.items()},
            metrics={metric.name.tag: metric.value for metric in group.metric_values},
        )
        for group in groups
    ]


@pytest.fixture
def witness(train):
    SEEN.clear()
    model = ["model=rzf", f"model._target_={HERE}.Witness", "csi=perfect", "mismatch=none"]
    return lambda *words, **options: train(*model, *BRIEF, *words, **options)


@pytest.mark.parametrize("precision", ["32-true", "64-true"])
def test_lists_take_turns_on_one_set_of_weights(witness, precision):
    folder = witness("system.num_users=[2,4]", "impairments.phase_deg=[0,5]", f"+trainer.precision={precision}")
    steps = SEEN[-8:]
    turns = [(system.num_users, system.impairments.phase_deg, channel.shape[1]) for system, channel, *_ in steps]
    assert turns == 2 * [(2, 0, 2), (2, 5, 2), (4, 0, 4), (4, 5, 4)]
    assert len({tilt for *_, tilt in steps}) == 8  # each step starts where the one before it ended
    assert torch.load(folder / "model" / "last.ckpt", weights_only=True)["state_dict"]["network.calls"] == 8


def test_the_printed_command_sweeps_the_lists(train, evaluate, rows, capsys, recwarn):
    train(
        *UNFOLDED[:2],
        *(word for word in BRIEF if "users" not in word),
        "system.num_users=[2,4]",
        "system.spacing=[0.5,1]",
    )
    found = rows(evaluate(*printed_words(capsys.readouterr().out)[2:]), metric="sum_rate")
    assert len({(row["system.num_users"], row["system.spacing"]) for row in found}) == 4
    assert not [str(each.message) for each in recwarn if "was trained" in str(each.message)]


@pytest.mark.parametrize(
    ("key", "entries", "expected"),
    [
        ("channel.range_m", "[[5,15],[20,50],[5,15]]", [[5, 15], [20, 50]]),
        ("csi.design", "[random,orthogonal]", ["random", "orthogonal"]),
    ],
)
def test_ranges_and_pilot_designs_take_turns_too(key, entries, expected, train, evaluate, rows, capsys, monkeypatch):
    scene = Scenes._scene
    sources = []
    monkeypatch.setattr(Scenes, "_scene", lambda data, *place: sources.append(data) or scene(data, *place))
    folder = train(*UNFOLDED, f"{key}={entries}", "training.epochs=1")
    assert torch.load(folder / "weights.pt", weights_only=True)["lists"] == {key: expected}
    first, second = (scene(data, "training", 0, 10.0, False).observation for data in sources[-2:])
    assert not torch.allclose(first.sounding, second.sounding)
    found = rows(evaluate(*printed_words(capsys.readouterr().out)[2:]), metric="sum_rate")
    assert len({row[key] for row in found}) == 2


def test_too_many_combinations_are_refused_before_they_are_listed(train):
    keys = ("num_tx", "num_rf", "num_users", "num_rx", "phase_bits", "num_subcarriers")
    tracemalloc.start()
    try:
        with pytest.raises(p.InputError, match="the lists give 1,000,000 settings"):
            train("model=unfolded", *(f"system.{key}=[1,2,3,4,5,6,7,8,9,10]" for key in keys))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 50e6  # the combinations would take over 200 MB


def test_a_trained_csi_takes_turns_too(train):
    words = ["model=rzf", "codebook=learned", "csi.bits=4", "system.num_rx=1", *BRIEF, "system.num_users=[2,3]"]
    stored = torch.load(train(*words) / "model" / "last.ckpt", weights_only=True)["state_dict"]
    own = {key: value for key, value in stored.items() if key.startswith("trained_csi.")}
    assert own
    assert all(torch.equal(value, stored[f"twins.0.{key}"]) for key, value in own.items())


def test_a_link_budget_sets_the_noise_and_the_path_loss(witness):
    witness("link_budget.tx_power_dbm=[30,40]", "system.bandwidth_hz=1e7")
    assert [noise_var for _, _, noise_var, _ in SEEN[-2:]] == pytest.approx([10**-12.7, 10**-13.7], rel=1e-6, abs=0)
    channel = torch.cat([channel for _, channel, *_ in SEEN[-8:]])
    gain_db = 10 * channel.abs().square().mean(-1).log10()
    assert channel.dtype == torch.complex128
    assert gain_db.max() < -80
    assert gain_db.std() > 5


def test_a_training_under_a_budget_is_evaluated_and_resumed_under_it(train, tmp_path, capsys):
    train(*UNFOLDED, "link_budget.tx_power_dbm=46")
    words = printed_words(capsys.readouterr().out)[2:]
    run = p.runs.evaluate(*words, "num_realizations=4", "figures=[]", f"output_dir={tmp_path}/run")
    assert set(run.results["link_budget.tx_power_dbm"]) == {46}
    with pytest.raises(p.InputError, match="resume=true needs the settings"):
        train(*UNFOLDED, "link_budget.tx_power_dbm=46", "link_budget.shadowing_db=3", "resume=true")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["system.num_users=[2,4]"], "trains on one value of system.num_users"),
        (["link_budget.tx_power_dbm=40"], "leave out link_budget.tx_power_dbm"),
        (["model=unfolded", "link_budget.tx_power_dbm=40", "training.snr_range_db=[0,9]"], "follows from the link"),
        (["model=unfolded", "system.num_users=[2,x]"], "system.num_users must be a whole number"),
        (
            ["model=rzf", f"model._target_={HERE}.Sized", "system.num_tx=[16,32]"],
            r"Sized cannot train on these lists: its shift is \[16, 1\] for one entry and \[32, 1\]",
        ),
    ],
)
def test_what_cannot_be_trained_so_is_refused(train, tmp_path, words, message):
    with pytest.raises(p.InputError, match=message):
        train("system.num_rf=4", "system.num_users=4", *words)
    assert not (tmp_path / "trained" / "training.yaml").exists()


def test_a_short_training_leaves_its_loss_its_settings_and_its_curves(train, capsys):
    folder = train(*UNFOLDED, "training.learning_rate=0.03")
    assert "?smoothing=0" in capsys.readouterr().out
    logged = EventAccumulator(str(folder / "model")).Reload().Scalars("train/loss")
    with (folder / "curves.csv").open(newline="") as file:
        lines = list(csv.DictReader(file))
    losses = {int(line["step"]): float(line["value"]) for line in lines if line["metric"] == "train/loss"}
    assert losses == pytest.approx({step + 1: event.value for step, event in enumerate(logged)})
    assert len(losses) == 8
    assert [line["step"] for line in lines if line["metric"] == "val/sum_rate"] == ["4", "8"]
    assert (folder / "curves.png").read_bytes().startswith(b"\x89PNG")
    (row,) = hparams_table(folder)
    assert [row.hparams[key] for key in ("model", "training.learning_rate")] == ["unfolded", 0.03]
    assert row.metrics["train/loss"] == pytest.approx(losses[8])
    assert row.metrics.keys() >= {"val/loss", "val/sum_rate"}


def test_each_of_dlps_networks_is_a_row_of_hyperparameters_with_its_metrics(train):
    rows = {row.hparams["network"]: row.metrics for row in hparams_table(train(*DLP))}
    assert rows.keys() == {"estimator", "analog"}
    assert "val/nmse_db" in rows["estimator"] and "val/gain_share" in rows["analog"]


def test_a_column_of_numbers_stays_one_beside_nulls_and_lists(witness, evaluate, tmp_path):
    for name, bits in {"fixed": "4", "continuous": "null", "listed": "[4,5]"}.items():
        witness(f"system.phase_bits={bits}", "training.epochs=1", name=name)
    evaluate("method=rzf", "system.phase_bits=10", "num_realizations=2", name="evaluated")
    evaluate("method=rzf", "+sweep={system.phase_bits:[2,3]}", "num_realizations=2", name="swept")
    rows = hparams_table(tmp_path)
    assert sorted(row.hparams.get("system.phase_bits", 0) for row in rows) == [0, 0, 0, 4, 10]
    assert [row.hparams["swept"] for row in rows if "swept" in row.hparams] == 2 * ["system.phase_bits"]
    assert all(row.metrics for row in rows)


def test_a_users_own_curves_are_not_written_over(train, tmp_path):
    (tmp_path / "trained").mkdir()
    (tmp_path / "trained" / "curves.csv").write_text("mine")
    with pytest.raises(p.InputError, match=r"curves\.csv that no training wrote"):
        train(*UNFOLDED)
    assert (tmp_path / "trained" / "curves.csv").read_text() == "mine"
