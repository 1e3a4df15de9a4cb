"""The choice of the variable that holds the channel."""

import math
import re
import shlex
import unicodedata
from dataclasses import dataclass
from pathlib import Path

from precoders.base.errors import InputError
from precoders.files.formats import StoredArray, list_arrays

_MAX_LISTED = 40


def override(setting: str, text: str) -> str:
    """`setting=text`, quoted so that a POSIX shell and then Hydra pass `text` on unchanged."""
    keywords = ("null", "true", "false", "inf", "nan")
    if not re.fullmatch(r"[A-Za-z_][\w/]*", text, re.ASCII) or text.lower() in keywords:
        text = re.sub(r"(\\*)\$\{", r"\1\1\\${", text)
        text = re.sub(r'(\\*)("|\Z)', lambda match: 2 * match[1] + (match[2] and '\\"'), text)
        text = f'"{text}"'
    return shlex.quote(f"{setting}={text}")


@dataclass(frozen=True)
class Variables:
    """A file's variables. `section` is the part of the config that names the file, for messages."""

    path: Path
    section: str
    arrays: list[StoredArray]

    @classmethod
    def of(cls, path: Path, section: str) -> "Variables":
        return cls(path, section, list_arrays(path))

    def error(self, message: str) -> InputError:
        """An error that ends with the list of variables, each as the override that selects it."""
        lines = [message, "The file holds:"]
        for array in self.arrays[:_MAX_LISTED]:
            label = override(f"{self.section}.key", array.name) if array.name else "one array"
            lines.append(f"  {label}  {array.shape} {array.kind}")
        if len(self.arrays) > _MAX_LISTED:
            lines.append(f"  and {len(self.arrays) - _MAX_LISTED} more")
        return InputError("\n".join(lines))

    def choose(self, key: str | None, imag_key: str | None) -> list[StoredArray]:
        """The channel's array, followed by that of its imaginary part if there is one."""
        if not self.arrays:
            raise InputError(f"{self.path} holds no arrays. If it is an archive, unpack it first.")
        if imag_key is None:
            return [self._usable(self._only_candidate() if key is None else self._find("key", key))]
        if key is None:
            raise self.error(f"{self.section}.imag_key needs {self.section}.key, naming the real part.")
        real, imag = self._usable(self._find("key", key)), self._usable(self._find("imag_key", imag_key))
        if real is imag or real.shape != imag.shape or "complex" in (real.kind, imag.kind):
            raise self.error(f"{self.section}.key and {self.section}.imag_key must name two real arrays of one shape.")
        return [real, imag]

    def _find(self, setting: str, key: str) -> StoredArray:
        def spelling(name: str) -> str:
            return unicodedata.normalize("NFC", name).strip("/")

        # Hydra hands over a key such as 0 as a number.
        matches = [array for array in self.arrays if array.name == str(key)]
        matches += [array for array in self.arrays if spelling(array.name) == spelling(str(key))]
        if not matches:
            remedy = "Choose one below." if self.arrays[0].name else "Leave it unset."
            raise self.error(f"{self.path} has no array {key!r} ({self.section}.{setting}). {remedy}")
        return matches[0]

    def _only_candidate(self) -> StoredArray:
        """The one array that can be the channel: the only complex one, or the only one, among metadata."""
        if len(self.arrays) == 1:
            return self.arrays[0]
        sized = [array for array in self.arrays if array.numeric and math.prod(array.shape) > 1]
        candidates = [array for array in sized if array.kind == "complex"] or sized
        if len(candidates) == 1 and all(math.prod(a.shape) <= math.prod(candidates[0].shape) for a in sized):
            return candidates[0]
        message = f"It is not clear which array in {self.path} is the channel. Add its override from below."
        if sum(array.kind == "real" for array in sized) > 1:
            message += f" For a separate imaginary part, also set {self.section}.imag_key."
        raise self.error(message)

    def _usable(self, array: StoredArray) -> StoredArray:
        if not array.numeric:
            raise self.error(
                f"Cannot use {array}: it is not one numeric array ({array.kind}). Save the channel as a "
                "dense complex array, joining its parts with numpy.stack, torch.stack or MATLAB's cat."
            )
        if 0 in array.shape:
            raise self.error(f"Cannot use {array}: it is empty. Choose another, or save it again.")
        return array
