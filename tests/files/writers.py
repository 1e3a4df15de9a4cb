"""Small channel files in each format."""

import h5py
import numpy as np
import scipy.io
import torch

from precoders.files import ChannelFile


def gaussian(*shape):
    parts = np.random.default_rng(0).standard_normal((2, *shape))
    return (parts[0] + 1j * parts[1]).astype(np.complex64)


H = gaussian(5, 3, 2, 8)


def fields(values, real, imag):
    return np.rec.fromarrays([values.real, values.imag], names=[real, imag]).view(np.ndarray)


def save_npy(path, **arrays):
    with path.open("wb") as stream:
        np.save(stream, *arrays.values())


def save_npz(path, **arrays):
    with path.open("wb") as stream:
        np.savez_compressed(stream, **arrays)


def save_mat(path, **arrays):
    scipy.io.savemat(path, arrays, appendmat=False)


def save_h5(path, **arrays):
    with h5py.File(path, "w") as file:
        file.update(arrays)


def save_v73(path, **arrays):
    """As MATLAB does: a text header, reversed axes, no trailing 1s, and a real/imag compound."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in arrays.items():
            while values.ndim > 2 and values.shape[-1] == 1:
                values = values[..., 0]
            file[name] = fields(values.T, "real", "imag") if np.iscomplexobj(values) else values.T
            file[name].attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def save_pt(path, **arrays):
    torch.save({k: torch.from_numpy(v.astype(v.dtype.newbyteorder("="))) for k, v in arrays.items()}, path)


WRITERS = {"npy": save_npy, "npz": save_npz, "mat": save_mat, "v73.mat": save_v73, "h5": save_h5, "pt": save_pt}


def everything(file):
    pool = file.num_drops is None
    return file.read(torch.arange(file.num_users)[None] if pool else torch.arange(file.num_drops))


def assert_same(file, reference):
    assert torch.equal(everything(file), everything(reference))
    assert file.fingerprint == reference.fingerprint


def values_of(path, **options):
    """All channels as `[drop, user, rx, tx]`, unscaled. A pool is one drop."""
    return everything(ChannelFile(path, normalize="none", **options))[:, 0].numpy()
