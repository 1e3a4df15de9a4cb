"""The arrays that a path and its keys stand for: those of one file, or of many stacked."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from precoders.base.commands import override
from precoders.base.errors import InputError, require
from precoders.files import conversions, formats
from precoders.files.arrays import Form, StoredArray
from precoders.files.limits import Budget
from precoders.files.stacking import families, matches, natural_key, stacked_as, without_unused
from precoders.files.variables import Key, Variables, warn_of_odd_names

_NOT_DATA = (".md", ".json", ".yaml", ".yml", ".py", ".m", ".ipynb", ".pdf", ".png", ".log", ".ini", ".db")


@dataclass(frozen=True)
class Keys:
    """The settings that name arrays. `section` is the part of the config that has them."""

    section: str
    key: Key = None
    imag_key: Key = None
    phase_key: Key = None
    delay_key: Key = None


@dataclass(frozen=True)
class Source:
    """A channel's arrays.

    Attributes:
        parts: One array, or two that join by `form`.
        variables: Those of the first file, for messages.
        size: The bytes of all files.
        paths: All files.
    """

    parts: tuple[StoredArray, ...]
    form: Form | None
    delays: StoredArray | None
    variables: Variables
    size: int
    paths: tuple[Path, ...]

    @property
    def array(self) -> StoredArray:
        return self.parts[0]

    def without_unused(self, unused: Sequence[bool]) -> "Source":
        """With no padding for members that lie past the first entry of an unused axis."""
        parts = tuple(without_unused(part, unused) for part in self.parts)
        return replace(self, parts=parts, delays=self.delays and without_unused(self.delays, unused))


def open_source(path: str | Path, keys: Keys) -> Source:
    """From a file, a folder, or a path with `*`."""
    require(isinstance(path, str | Path) and path != "", "path", path, "the path of a channel file")
    require(None in (keys.imag_key, keys.phase_key), "phase_key", keys.phase_key, "unset where imag_key is set")
    source = _open(Path(path).expanduser(), keys, Budget(), 1)
    for array in filter(None, (*source.parts, source.delays)):
        if not array.numeric:
            raise source.variables.error(f"Cannot stack {array}: they are {array.kind}. Narrow {keys.section}.path.")
    return source


def _open(path: Path, keys: Keys, budget: Budget, depth: int) -> Source:
    if path.is_file():
        return _from_file(path, keys, budget)
    budget.enter(path, 0, depth)
    paths = _in_folder(path, keys.section, budget) if path.is_dir() else _expanded(path, keys.section, budget)
    members = [_open(member, keys, budget, depth + 1) for member in paths]
    first = members[0]
    common = os.path.commonpath(paths)
    labels = [str(member.relative_to(common)) for member in paths]
    if len(families(member.array.name for member in members)) > 1:
        raise first.variables.error(
            f"The files of {path} have their channels under different names. Set {keys.section}.key."
        )

    def joined(arrays: list[StoredArray]) -> StoredArray:
        note = f"{len(paths)} {'files' if paths[0].is_file() else 'folders'}, {paths[0].name} to {paths[-1].name}"
        return replace(stacked_as(arrays, labels, path, arrays[0].name), notes=(note, *arrays[0].notes))

    parts = tuple(joined([member.parts[place] for member in members]) for place in range(len(first.parts)))
    delays = first.delays and joined([member.delays for member in members if member.delays])
    files = tuple(file for member in members for file in member.paths)
    return Source(parts, first.form, delays, first.variables, sum(member.size for member in members), files)


def _from_file(path: Path, keys: Keys, budget: Budget) -> Source:
    variables = Variables(path, keys.section, formats.contents(path, budget))
    setting, second_key = ("imag_key", keys.imag_key) if keys.phase_key is None else ("phase_key", keys.phase_key)
    form: Form | None = None if second_key is None else "reim" if setting == "imag_key" else "polar"
    first_name, second_name = f"{keys.section}.key", f"{keys.section}.{setting}"
    if form and keys.key is None:
        raise variables.error(
            f"{second_name} needs {first_name}, naming the {'real part' if form == 'reim' else 'magnitudes'}."
        )
    parts = [variables.find("key", keys.key)]
    if form:
        parts.append(variables.find(setting, second_key))
        first, second = parts
        if first.name == second.name or first.shape != second.shape or any(x.kind != "real" or x.form for x in parts):
            raise variables.error(f"{first_name} and {second_name} must name two real arrays of one shape.")
        parts[0] = replace(first, notes=(*first.notes[:1], *second.notes[:1]))  # neither has left the other out
    delays = None if keys.delay_key is None else variables.find("delay_key", keys.delay_key)
    return Source(tuple(parts), form, delays, variables, path.stat().st_size, (path.absolute(),))


def _names(folder: Path) -> list[str]:
    with os.scandir(folder) as entries:
        return [entry.name for entry in entries if not entry.name.startswith((".", "__"))]


def _in_folder(folder: Path, section: str, budget: Budget) -> list[Path]:
    """Its entries, which have to differ in their numbers alone."""
    names = _names(folder)
    if "params.json" in names and any(name.startswith("power_t") for name in names):
        raise InputError(conversions.of_deepmimo_scenario(folder))
    names = [
        name
        for name in names
        if not name.lower().endswith(_NOT_DATA) and not name.lower().startswith(("readme", "licen"))
    ]
    budget.open(folder, len(names))
    if not names:
        raise InputError(f"{folder.absolute()} is a folder without channel files. Give the path of one.")
    found = families(Path(name).stem for name in names)
    suffixes = {Path(name).suffix.lower() for name in names}
    if len(found) > 1 or len(suffixes) > 1:
        choices: dict[str, None] = {}
        for name in sorted(names, key=natural_key):
            stem = next(iter(families([Path(name).stem])))
            choices[stem + Path(name).suffix if len(found[stem]) > 1 else name] = None
        choices |= dict.fromkeys(f"*{suffix}" for suffix in suffixes if len(found) == len(names))
        lines = "".join(f"\n  {override(f'{section}.path', str(folder / choice))}" for choice in list(choices)[-20:])
        raise InputError(
            f"It is not clear which files of {folder} are the channel. Choose one, or stack several:{lines}"
        )
    warn_of_odd_names(str(folder), [Path(name).stem for name in names])
    return [folder / name for name in sorted(names, key=natural_key)]


def _expanded(path: Path, section: str, budget: Budget) -> list[Path]:
    """The paths for each match of the first name that has a `*`."""
    place = next((place for place, name in enumerate(path.parts) if "*" in name), None)
    if place is None or not Path(*path.parts[:place]).is_dir():
        raise InputError(f"{path.absolute()} does not exist. Give the path of a channel file.")
    folder = Path(*path.parts[:place])
    pattern = path.parts[place]
    rest = path.parts[place + 1 :]
    names = [name for name in _names(folder) if matches(pattern, name) and (not rest or (folder / name).is_dir())]
    budget.open(path, len(names))
    if not names:
        raise InputError(f"Nothing matches {path.absolute()}. Check {section}.path.")
    warn_of_odd_names(f"{section}.path={path}", names)
    return [Path(folder, name, *rest) for name in sorted(names, key=natural_key)]
