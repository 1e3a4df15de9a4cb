"""A run that replaces another is computed in a hidden folder inside the old run's, and moves up once it is complete.

So a run that is refused, fails or is stopped on the way leaves the old one as it was.
"""

import contextlib
from collections.abc import Collection
from pathlib import Path

from precoders.base.atomic import writing
from precoders.results import file_names, folders, store


def workspace(folder: Path) -> Path:
    """Where the replacement of this folder's run is computed. It is the folder of a run like any other."""
    return folder / store.REPLACEMENT


def move_up(folder: Path, inputs: Collection[Path]) -> None:
    """Put the finished replacement in the old run's place. The files among the resolved `inputs` stay.

    The replacement's manifest goes last, so that a resume can complete a move that was cut short.
    """
    source = workspace(folder)
    manifest = store.read_manifest(source)
    folders.claim(folder, manifest, replace=True, inputs=inputs)
    for name in sorted(file_names.computed(source, manifest)):
        with writing(folder / name):
            (folder / name).parent.mkdir(exist_ok=True)
            (source / name).replace(folder / name)
    discard(folder)


def discard(folder: Path) -> None:
    """Delete what the replacement has written."""
    source = workspace(folder)
    if store.has_manifest(source):
        folders.remove_run(source)
    for empty in (source / "tensors", source / "chunks", source):
        with contextlib.suppress(OSError):
            empty.rmdir()
