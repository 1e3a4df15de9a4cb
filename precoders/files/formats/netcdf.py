"""NetCDF-3. Version 4 is HDF5."""

from pathlib import Path

import numpy as np

from precoders.files.arrays import StoredArray, library
from precoders.files.limits import Budget

_UNWRITTEN = 9.9692099683868690e36  # the format's own fill value


def list_arrays(path: Path, budget: Budget) -> list[StoredArray]:
    """Packed values are scaled, and missing ones are NaN."""
    budget.load(path, 2 * path.stat().st_size)
    arrays = []
    with path.open("rb") as stream, library("scipy.io").netcdf_file(stream, mmap=False, maskandscale=True) as file:
        for name, variable in file.variables.items():
            values = variable.data
            if values.dtype.kind in "fiu" and values.ndim:
                values = np.ma.filled(variable[:].astype(float), np.nan)
                values[values == _UNWRITTEN] = np.nan
            arrays.append(StoredArray.of(path, name, values))
    return arrays
