"""netCDF files. The format has no complex type, so those arrays gain a last axis of (re, im)."""

from typing import Any

import numpy as np
import xarray

from pytwpa._errors import InputError
from pytwpa._limits import check_memory
from pytwpa._stored import FORMAT_VERSION
from pytwpa.io.files import PathLike, as_path, atomic, require_file

_PARTS = "real_imag"


def write_dataset(dataset: xarray.Dataset, path: PathLike) -> None:
    stored = dataset.copy()
    for name, variable in dataset.data_vars.items():
        if np.iscomplexobj(variable):
            parts = np.ascontiguousarray(variable.values).view(float).reshape(*variable.shape, 2)
            stored[name] = (*variable.dims, _PARTS), parts, variable.attrs
    with atomic(path) as scratch:
        try:
            stored.to_netcdf(scratch, engine="h5netcdf")
        except RuntimeError as error:  # how HDF5 reports a full disk on closing
            raise OSError(str(error)) from None


def check_version(attributes: Any, path: object) -> None:
    version = attributes.get("format_version")
    if not isinstance(version, int | np.integer) or "pytwpa_kind" not in attributes:
        raise InputError(f"{path} was not written by pytwpa. Open it with xarray instead.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this pytwpa reads up to {FORMAT_VERSION}. "
            "Upgrade pytwpa."
        )


def read_dataset(path: PathLike) -> xarray.Dataset:
    file = as_path(path)
    require_file(file)
    try:
        with xarray.open_dataset(
            file, engine="h5netcdf", decode_times=False, decode_timedelta=False
        ) as opened:
            check_version(opened.attrs, file)
            check_memory(opened.nbytes, str(file), "Open it lazily with xarray.open_dataset.")
            dataset = opened.load().drop_encoding()
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError):
        raise InputError(f"{file} is damaged, or is not a netCDF result from pytwpa.") from None
    for name, variable in list(dataset.data_vars.items()):
        if _PARTS in variable.dims:
            dataset[name] = (
                variable.dims[:-1],
                np.ascontiguousarray(variable.values).view(complex)[..., 0],
                variable.attrs,
            )
    return dataset
