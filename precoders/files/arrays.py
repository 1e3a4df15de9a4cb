"""The arrays in a file, whatever its format. The format is recognised by content."""

import importlib
import math
import pickle
import traceback
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import IO, Any

import numpy as np
import torch
from jaxtyping import Complex128, Int

from precoders.base.errors import InputError

MAX_LOADED_BYTES = 2 * 2**30

Selection = tuple[slice | Int[np.ndarray, " rows"], ...]

_COMPLEX_FIELDS = [("real", "imag"), ("re", "im"), ("r", "i")]
_BUGS = (AttributeError, NameError, TypeError, IndexError, AssertionError)
_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass(frozen=True)
class StoredArray:
    """One variable of a file.

    `kind` is "complex", "real", or the name of something unusable, such as "cell array". `shape` is
    the one that the file's author saw, so MATLAB's where `matlab` is set.
    """

    path: Path
    name: str
    shape: tuple[int, ...]
    kind: str
    data: Any = None
    matlab: bool = False

    def __str__(self) -> str:
        return f"{self.name!r} in {self.path}" if self.name else f"the array in {self.path}"

    @property
    def numeric(self) -> bool:
        return self.kind in ("complex", "real")

    def read(self, selection: Selection) -> Complex128[np.ndarray, "..."]:
        """A copy of part of the array, with length 1 along any axes that `selection` has in excess.

        At most one axis is selected by a list, which must increase.
        """
        with _reporting_damage(self.path):
            part = self.data[selection[: len(self.shape)]]
        part = part.reshape(part.shape + (1,) * (len(selection) - part.ndim))
        if fields := _complex_fields(part.dtype):
            return combine(part[fields[0]], part[fields[1]])
        return np.array(part, dtype=np.complex128)


def combine(real: np.ndarray, imag: np.ndarray) -> Complex128[np.ndarray, "..."]:
    """`real + j·imag`, by assignment: the product would warn on an infinite part."""
    values = np.array(real, dtype=np.complex128)
    values.imag = imag.real
    return values


def list_arrays(path: Path) -> list[StoredArray]:
    """Every variable in the file. Nested ones are named `outer/inner`; a lone array has no name."""
    if not path.is_file():
        cause = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"{path.absolute()} {cause}. Give the path of a channel file.")
    with _reporting_damage(path):
        with path.open("rb") as stream:
            head = stream.read(4096)
        if head.startswith(b"\x93NUMPY"):
            return _list_npy(path)
        if head.startswith(b"PK"):
            with zipfile.ZipFile(path) as archive:
                from_torch = any(name.endswith("data.pkl") for name in archive.namelist())
                return _list_torch(path) if from_torch else _list_npz(path, archive)
        if any(head.startswith(_HDF5_SIGNATURE, offset) for offset in (0, 512, 1024, 2048)):
            return _list_hdf5(path, matlab=head.startswith(b"MATLAB"))
        if head.startswith(b"MATLAB") or head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
            return _list_mat(path)
        if head.startswith(b"\x80") and path.suffix.lower() in (".pt", ".pth"):
            return _list_torch(path)
    if not head:
        raise InputError(f"{path} is empty. Copy or save it again.")
    if b"git-lfs" in head[:100]:
        raise InputError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull` in its repository.")
    if b"<html" in head.lower():
        raise InputError(f"{path} is a web page, not the data. Download the raw file.")
    raise InputError(
        f"{path} is not a NumPy, MATLAB (v5 to v7.3), HDF5 or PyTorch file. "
        "Save the channel with numpy.save, or with save -v7 in MATLAB or Octave."
    )


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """The libraries raise a dozen unrelated exception types for a damaged file. Our own errors pass through."""
    try:
        yield
    except (InputError, MemoryError, ImportError):
        raise
    except (PermissionError, FileNotFoundError, BlockingIOError) as error:
        raise InputError(
            f"{path} cannot be opened ({error.strerror}). Check its permissions, and that nothing writes it."
        ) from error
    except Exception as error:
        *_, (innermost, _) = traceback.walk_tb(error.__traceback__)
        if isinstance(error, _BUGS) and innermost.f_globals is globals():
            raise
        detail = str(error).partition("\n")[0][:120] or type(error).__name__
        raise InputError(f"{path} is truncated or damaged ({detail}). Copy or save it again.") from error


def _library(name: str) -> ModuleType:
    """A reader that is slow to import. One that was built for another NumPy fails with any kind of error."""
    try:
        return importlib.import_module(name)
    except Exception as error:
        package, detail = name.partition(".")[0], str(error).partition("\n")[0][:120]
        raise InputError(
            f"{package} cannot be imported ({detail}), so the file was not read. Run: pip install --upgrade {package}"
        ) from error


def _check_loadable(path: Path, num_bytes: int) -> None:
    if num_bytes > MAX_LOADED_BYTES:
        raise InputError(
            f"{path} has to be loaded whole, which needs about {num_bytes / 2**30:.3g} GiB of memory; the "
            f"limit is {MAX_LOADED_BYTES / 2**30:.3g} GiB. Save it as .npy, HDF5 or MATLAB -v7.3, "
            "which are read in slices."
        )


def _complex_fields(dtype: np.dtype) -> tuple[str, str] | None:
    """The names of the real and the imaginary field, if `dtype` is such a pair."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "fiu"}
    for real, imag in _COMPLEX_FIELDS:
        if names.keys() == {real, imag}:
            return names[real], names[imag]
    return None


def _kind(dtype: np.dtype) -> str:
    if dtype.kind == "c" or _complex_fields(dtype):
        return "complex"
    if dtype.kind in "fiu":
        return "real"
    names = {"O": "object array", "V": "struct array", "b": "logical array", "S": "text", "U": "text"}
    return names.get(dtype.kind, f"{dtype} array")


class _OnDisk:
    """An array that is opened for each read, so that it holds no handle and can go to another process."""

    def __init__(self, path: Path) -> None:
        self.path = path.absolute()
        self.stamp = self._stamp()

    def _stamp(self) -> tuple[int, int]:
        status = self.path.stat()
        return status.st_size, status.st_mtime_ns

    def check_unchanged(self) -> None:
        if self._stamp() != self.stamp:
            raise InputError(f"{self.path} changed while it was in use. Start again once it is complete.")


class _NpyArray(_OnDisk):
    def __getitem__(self, selection: Selection) -> np.ndarray:
        self.check_unchanged()
        return np.load(self.path, mmap_mode="r", allow_pickle=False)[selection]


class _Hdf5Array(_OnDisk):
    def __init__(self, path: Path, name: str, reverse: bool) -> None:
        super().__init__(path)
        self.name, self.reverse = name, reverse

    def __getitem__(self, selection: Selection) -> np.ndarray:
        self.check_unchanged()
        with _library("h5py").File(self.path, "r") as file:
            return file[self.name][selection[::-1]].T if self.reverse else file[self.name][selection]


@dataclass
class _NpzArray:
    path: Path
    member: zipfile.ZipInfo

    @cached_property
    def values(self) -> np.ndarray:
        _check_loadable(self.path, self.member.file_size)
        with zipfile.ZipFile(self.path) as archive, archive.open(self.member) as stream:
            return np.lib.format.read_array(stream, allow_pickle=False)

    def __getitem__(self, selection: Selection) -> np.ndarray:
        return self.values[selection]


def _npy_header(path: Path, stream: IO[bytes], size: int) -> tuple[tuple[int, ...], str]:
    """The shape and kind of a .npy stream of `size` bytes."""
    npy = np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    expected = stream.tell() + math.prod(shape) * dtype.itemsize
    if size != expected and not dtype.hasobject:
        cause = "is truncated" if size < expected else "has data after its first array"
        raise InputError(f"{path} {cause}: {size} bytes instead of {expected}. Copy or save it again.")
    return shape, _kind(dtype)


def _list_npy(path: Path) -> list[StoredArray]:
    with path.open("rb") as stream:
        return [StoredArray(path, "", *_npy_header(path, stream, path.stat().st_size), _NpyArray(path))]


def _list_npz(path: Path, archive: zipfile.ZipFile) -> list[StoredArray]:
    arrays = []
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as stream:
                shape, kind = _npy_header(path, stream, member.file_size)
            arrays.append(StoredArray(path, member.filename[:-4], shape, kind, _NpzArray(path, member)))
    return arrays


def _list_hdf5(path: Path, matlab: bool) -> list[StoredArray]:
    h5py = _library("h5py")
    arrays = []

    def visit(name: str, node: Any) -> None:
        if name.startswith(("#refs#", "#subsystem#")) or "MATLAB_sparse" in node.parent.attrs:
            return
        if "MATLAB_sparse" in node.attrs:
            arrays.append(StoredArray(path, name, (), "sparse matrix"))
        elif isinstance(node, h5py.Dataset):
            # MATLAB stores column-major data, so HDF5 shows its axes reversed.
            reverse = matlab or "MATLAB_class" in node.attrs
            shape = (0,) if node.shape is None or node.attrs.get("MATLAB_empty") else node.shape
            kinds = {b"cell": "cell array", b"char": "text", b"logical": "logical array"}
            kind = kinds.get(np.bytes_(node.attrs.get("MATLAB_class", b"")), _kind(node.dtype))
            data = _Hdf5Array(path, name, reverse)
            arrays.append(StoredArray(path, name, shape[::-1] if reverse else shape, kind, data, reverse))

    with h5py.File(path, "r") as file:
        file.visititems(visit)
    return arrays


def _list_mat(path: Path) -> list[StoredArray]:
    matlab = _library("scipy.io")

    def flatten(name: str, value: Any) -> Iterator[StoredArray]:
        if not isinstance(value, np.ndarray):
            yield StoredArray(path, name, value.shape, "sparse matrix")
        elif type(value) is not np.ndarray:
            yield StoredArray(path, name, value.shape, "MATLAB object")
        elif value.dtype.names and value.size == 1:
            for field in value.dtype.names:
                yield from flatten(f"{name}/{field}", value[field].item())
        else:
            kind = "cell array" if value.dtype.kind == "O" else _kind(value.dtype)
            yield StoredArray(path, name, value.shape, kind, value, matlab=True)

    _check_loadable(path, path.stat().st_size)
    with path.open("rb") as stream:
        # The headers do not say which variables are complex, so count all of them as such.
        entry_bytes = {"double": 16, "sparse": 0}
        headers = matlab.whosmat(stream)
        _check_loadable(path, sum(math.prod(shape) * entry_bytes.get(kind, 8) for _, shape, kind in headers))
        variables = matlab.loadmat(stream)
    return [a for name, value in variables.items() if not name.startswith("__") for a in flatten(name, value)]


def _list_torch(path: Path) -> list[StoredArray]:
    def flatten(name: str, value: Any) -> Iterator[StoredArray]:
        if isinstance(value, Mapping):
            for key, item in value.items():
                yield from flatten(f"{name}/{key}" if name else str(key), item)
        elif not isinstance(value, torch.Tensor):
            yield StoredArray(path, name, (), f"Python {type(value).__name__}")
        elif value.layout != torch.strided:
            yield StoredArray(path, name, tuple(value.shape), "sparse matrix")
        else:
            widened = {torch.bfloat16: torch.float32, torch.complex32: torch.complex64}
            values = value.to(widened.get(value.dtype, value.dtype)).numpy(force=True)
            yield StoredArray(path, name, values.shape, _kind(values.dtype), values)

    _check_loadable(path, path.stat().st_size)
    try:
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            content = torch.load(stream, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError as error:
        raise InputError(
            f"{path} holds Python objects other than tensors, which are never unpickled. "
            "Save a tensor, or a dict of tensors, with torch.save."
        ) from error
    return list(flatten("", content))
