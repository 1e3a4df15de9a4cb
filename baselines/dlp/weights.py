"""DLP's weights on disk: tensors and plain data only."""

import hashlib
import shlex
import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeVar

import torch
from jaxtyping import Complex
from torch import Tensor

from baselines.dlp.networks import BeamspaceNetwork, PhaseNetwork
from precoders.base.atomic import atomic
from precoders.base.errors import InputError, SettingError
from precoders.learning.provenance import Provenance
from precoders.radio.system import System

FORMAT_VERSION = 2
SHIPPED = Path(__file__).with_name("default.pt")
_CHANNEL_KEYS = ("channel", "system.spacing", "system.num_rows", "system.num_polarizations", "system.row_spacing")
ALSO_SHIPPED = {name: SHIPPED.with_name(f"{name}.pt") for name in ("3gpp_line", "3gpp_panel")}
_NOT_OF_ONE_SNAPSHOT = {"channel.speed_kmh", "channel.step_ms", "channel.training_drops"}
Network = TypeVar("Network", BeamspaceNetwork, PhaseNetwork)


def record(system: System, provenance: Provenance) -> dict[str, Any]:
    """What every checkpoint says about its training."""
    assert provenance.pilot_matrix is not None
    return {
        "format_version": FORMAT_VERSION,
        "system": asdict(system),
        "pilot_matrix": provenance.pilot_matrix.to(torch.complex64).contiguous(),
        "channel": {
            "name": provenance.channel,
            "file_ids": list(provenance.file_ids),
            "overrides": provenance.overrides,
        },
    }


def save(path: Path, training: dict[str, Any], estimator: BeamspaceNetwork, analog: PhaseNetwork) -> None:
    """Both networks in one file, with the `record` of their training."""
    networks = {"estimator": estimator, "analog": analog}
    stored = {name: {"hidden": net.hidden, "state": dict(net.state_dict())} for name, net in networks.items()}
    with atomic(path) as file:
        torch.save(training | stored, file)


class Weights:
    """A loaded `dlp.pt`, checked against the run that is to use it."""

    def __init__(self, checkpoint: str | None, system: System, provenance: Provenance | None) -> None:
        self.path = SHIPPED if checkpoint is None else ALSO_SHIPPED.get(checkpoint, Path(checkpoint).expanduser())
        self.system, self.provenance = system, provenance
        if not self.path.is_file():
            raise SettingError(f"checkpoint {self.path} is not a file; give the dlp.pt that train.py wrote")
        try:
            self.stored = torch.load(self.path, map_location="cpu", weights_only=True)
        except (MemoryError, ImportError, PermissionError):
            raise
        except Exception:  # torch raises many kinds of error on a foreign or damaged file
            self.stored = None
        if not isinstance(self.stored, dict) or not {"format_version", "estimator", "analog"} <= self.stored.keys():
            raise SettingError(
                f"checkpoint {self.path} is damaged or of another kind; give the dlp.pt that train.py wrote"
            )
        if self.stored["format_version"] > FORMAT_VERSION:
            raise SettingError(
                f"checkpoint {self.path} has format {self.stored['format_version']}; upgrade the package"
            )
        self.fingerprint = hashlib.sha256(self.path.read_bytes()).hexdigest()
        self.trained_for = System(**self.stored["system"])  # what format 1 lacks was as the defaults are
        self._require_equal("num_tx")
        if (
            provenance
            and set(provenance.file_ids) & set(self.stored["channel"]["file_ids"])
            and provenance.split != "test"
        ):
            raise InputError(
                f"{self.path} was trained on this channel file; add channel.split=test to score unseen data"
            )
        if provenance:
            self._warn_of_other_channel(provenance)

    def network(self, name: str, kind: type[Network]) -> Network:
        """One network, ready for inference."""
        with torch.device("meta"):
            network = kind(self.trained_for.panel, self.stored[name]["hidden"])
        network.load_state_dict(self.stored[name]["state"], assign=True)
        return network.float().requires_grad_(False).eval()

    def check_pilots(self, pilot_matrix: Complex[Tensor, "measurements tx"]) -> None:
        """The estimator network knows one pilot matrix and one panel."""
        for name in ("spacing", "num_rows", "num_polarizations"):
            self._require_equal(name)
        trained = self.stored["pilot_matrix"]
        if trained.shape != pilot_matrix.shape or not trained.allclose(pilot_matrix.to(trained), atol=1e-5):
            self._refuse(
                "another pilot matrix (it follows system.num_rf, system.phase_bits, system.architecture, "
                "csi.num_slots and csi.seed)"
            )

    def _warn_of_other_channel(self, provenance: Provenance) -> None:
        """Both networks have learned one kind of channel, whatever the CSI."""
        used, trained = (
            dict(word.split("=", 1) for word in shlex.split(words))
            for words in (provenance.overrides, self.stored["channel"]["overrides"])
        )
        keys = {key for key in used | trained if key.startswith(_CHANNEL_KEYS) and used.get(key) != trained.get(key)}
        keys -= _NOT_OF_ONE_SNAPSHOT
        if f'"{used.get("channel.model", "uma")}"' in trained.get("channel.model", ""):  # one of a mixture
            keys.discard("channel.model")
        if keys:
            warnings.warn(
                f"DLP was trained on a channel that differs in {', '.join(sorted(keys))}, which may cost it rate; "
                "train.py takes the same overrides",
                stacklevel=1,
            )

    def _require_equal(self, name: str) -> None:
        if (trained := getattr(self.trained_for, name)) != getattr(self.system, name):
            self._refuse(f"system.{name}={trained}, not {getattr(self.system, name)}")

    def _command(self) -> str:
        changed = (
            f"system.{k}={'null' if v is None else v}"
            for k, v in asdict(self.system).items()
            if v != getattr(System, k)
        )
        return f"python train.py {self.provenance.overrides if self.provenance else ' '.join(changed)}".strip()

    def _refuse(self, what: str) -> None:
        source = "The shipped DLP weights" if self.path == SHIPPED else f"The DLP weights {self.path}"
        raise InputError(f"{source} were trained for {what}. Train new ones with: {self._command()}")
