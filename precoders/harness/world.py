"""Building the system, the channel and the CSI, which evaluation and training share."""

from dataclasses import dataclass, replace
from pathlib import Path

from precoders.channels.csi import PerfectCSI
from precoders.channels.generated import Channel
from precoders.channels.stored import FileChannel
from precoders.errors import require
from precoders.harness.build import build
from precoders.harness.configs import Composer, Settings
from precoders.provenance import Provenance
from precoders.system import System


@dataclass(frozen=True)
class World:
    """The parts of a run that do not depend on its methods."""

    channel: Channel
    csi: PerfectCSI
    provenance: Provenance

    def descriptions(self) -> list[str]:
        """How any files were understood."""
        return [part.describe() for part in (self.channel, self.csi) if hasattr(part, "describe")]  # type: ignore[operator]


class _AwaitingFile(System):
    """A system whose sizes are checked only once a file has replaced some of them."""

    def __post_init__(self) -> None:
        pass


def build_channel(settings: Settings) -> Channel:
    """The channel. Its `system` is the run's: a file brings its own antenna counts."""
    require(settings["seed"] >= 0, "seed", settings["seed"], "zero or more")
    kind = _AwaitingFile if settings["channel"].get("_target_", "").endswith(".FileChannel") else System
    return build(settings["channel"], "channel", system=build(settings["system"], "system", kind))


def build_world(settings: Settings, channel: Channel, channel_name: str, composer: Composer) -> World:
    """The CSI on that channel, and the provenance of both."""
    csi = build(settings["csi"], "csi", system=channel.system, channel=channel)
    provenance = Provenance(composer.train_overrides(settings, channel_name), channel_name, csi.pilot_matrix)
    if isinstance(channel, FileChannel):
        path = Path(channel.path).expanduser()
        ids = (channel.fingerprint, f"{path.name}:{path.stat().st_size}")
        provenance = replace(provenance, file_ids=ids, split=channel.split)
    return World(channel, csi, provenance)
