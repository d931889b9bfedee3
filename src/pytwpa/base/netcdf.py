"""netCDF files. The format has no complex type, so those arrays gain a last axis of (re, im)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import h5netcdf
import h5py
import numpy as np

from pytwpa.base.arrays import Array
from pytwpa.base.constants import FORMAT_VERSION
from pytwpa.base.errors import InputError
from pytwpa.base.files import PathLike, as_path, atomic, require_file
from pytwpa.base.limits import check_memory

if TYPE_CHECKING:
    import xarray

Labelled = tuple[tuple[str, ...], Array, Mapping[str, Any]]  # dimensions, values, attributes
_PARTS = "real_imag"


def write_variables(
    variables: Mapping[str, Labelled], attributes: Mapping[str, Any], path: PathLike
) -> None:
    """Write without xarray, whose import would take a command longer than its simulation."""
    with atomic(path) as scratch:
        try:
            # Nobody else knows the scratch file, and many clusters' file systems have no locks.
            with h5netcdf.File(scratch, "w", locking=False) as file:
                for name, variable in variables.items():
                    _write_variable(file, name, variable)
                file.attrs.update(attributes)
        except RuntimeError as error:  # how HDF5 reports a full disk on closing
            raise OSError(str(error)) from None


def _write_variable(file: Any, name: str, variable: Labelled) -> None:
    dims, values, labels = variable
    if np.iscomplexobj(values):
        dims, values = (
            (*dims, _PARTS),
            np.ascontiguousarray(values).view(float).reshape(*values.shape, 2),
        )
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.dimensions[dim] = size
    is_text = values.dtype.kind in "UO"
    stored = file.create_variable(
        name,
        dims,
        h5py.string_dtype() if is_text else values.dtype,
        data=values.astype(object) if is_text else values,
    )
    stored.attrs.update(labels)


def check_version(attributes: Any, path: object) -> None:
    version = attributes.get("format_version")
    if not isinstance(version, int | np.integer) or "pytwpa_kind" not in attributes:
        raise InputError(f"{path} was not written by pytwpa. Open it with xarray instead.")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this pytwpa reads up to {FORMAT_VERSION}. "
            "Upgrade pytwpa."
        )


def read_dataset(path: PathLike) -> "xarray.Dataset":
    import xarray

    file = as_path(path)
    require_file(file)
    try:
        # HDF5 takes no lock on an open stream. None is needed, since files are replaced whole.
        with (
            file.open("rb") as stream,
            xarray.open_dataset(
                stream, engine="h5netcdf", decode_times=False, decode_timedelta=False
            ) as opened,
        ):
            check_version(opened.attrs, file)
            check_memory(opened.nbytes, str(file), "Open it lazily with xarray.open_dataset.")
            dataset = opened.load().drop_encoding()
    except InputError:
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {file}: {error.strerror}.") from None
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
