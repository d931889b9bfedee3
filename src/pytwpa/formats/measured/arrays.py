"""Traces in NumPy's .npz files, which often hold a whole map with one row for each setting."""

import zipfile
import zlib

import numpy as np

from pytwpa.base.arrays import Array, Floats
from pytwpa.base.errors import InputError, brief, suggestion
from pytwpa.base.files import PathLike, as_path, require_file
from pytwpa.base.limits import check_limit
from pytwpa.formats.measured.column_names import (
    Role,
    meaning_of,
    names_frequency,
    names_other_frequency,
)
from pytwpa.formats.measured.csv_traces import in_hertz
from pytwpa.formats.measured.trace import Trace, decibels


class ArrayFile:
    """The numeric arrays of an .npz file. Nothing in it is ever unpickled."""

    def __init__(self, path: PathLike) -> None:
        self.path = as_path(path)
        require_file(self.path)
        self.arrays: dict[str, Array] = {}
        try:
            with zipfile.ZipFile(self.path) as archive:
                size = sum(member.file_size for member in archive.infolist())
                check_limit("bytes in a file", size, str(self.path))
                for name in archive.namelist():
                    self._keep(archive, name)
        except (zipfile.BadZipFile, zlib.error, OSError, EOFError, RuntimeError):
            raise InputError(
                f"{self.path} is not a whole .npz file. Save it again with numpy.savez."
            ) from None

    def _keep(self, archive: zipfile.ZipFile, name: str) -> None:
        try:
            with archive.open(name) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
        except ValueError:  # objects, such as a dictionary of notes, are passed over
            return
        if array.dtype.kind in "fiuc":
            self.arrays[name.removesuffix(".npy")] = array

    def _named(self, name: str) -> Array:
        if name not in self.arrays:
            raise InputError(
                f"{self.path} has no array of numbers named {brief(name)}."
                f"{suggestion(name, self.arrays)} It has {brief(list(self.arrays))}."
            )
        return self.arrays[name]

    def _frequency(self) -> Floats:
        names = [name for name in self.arrays if names_frequency(name)]
        names = [name for name in names if not names_other_frequency(name)]
        array = self.arrays[names[0]] if len(names) == 1 else np.empty(0)
        if array.ndim != 1 or array.dtype.kind == "c" or not np.isfinite(array).any():
            raise InputError(
                f"{self.path} needs one list of frequencies, named as in frequency_hz. It has "
                f"{brief(list(self.arrays))}."
            )
        return in_hertz(names[0], array.astype(float))

    def trace_names(self) -> list[str]:
        """Return the names of the arrays that are complex, or that are named as being in dB."""
        return [
            name
            for name, array in self.arrays.items()
            if array.dtype.kind == "c" or meaning_of(name).role is Role.DECIBELS
        ]

    def traces(self, name: str) -> list[Trace]:
        """Return a trace for each row of an array. The frequency may run along either axis."""
        frequency, values = self._frequency(), np.atleast_2d(self._named(name))
        if name not in self.trace_names():
            raise InputError(
                f"{self.path}: {brief(name)} is real, and its name gives no unit. Save it as "
                "complex numbers, or in decibels with a name such as s21_db."
            )
        if values.ndim != 2 or len(frequency) not in values.shape:
            raise InputError(
                f"{self.path}: {brief(name)} has the shape {values.shape}. It needs a row of "
                f"{len(frequency)} values, one for each frequency, at each setting."
            )
        ports, traces = meaning_of(name).ports, []
        for row in values if values.shape[1] == len(frequency) else values.T:
            kept = np.isfinite(row) & np.isfinite(frequency)
            s = row[kept].astype(complex) if row.dtype.kind == "c" else None
            db = row[kept].astype(float) if s is None else decibels(s)
            traces.append(Trace(name, frequency[kept], db, s, ports))
        return traces

    def settings(self, name: str, count: int) -> list[float]:
        """Return what was set at each of `count` rows."""
        values = self._named(name).ravel()
        if len(values) != count or values.dtype.kind == "c" or not np.isfinite(values).all():
            raise InputError(
                f"{self.path}: {brief(name)} must hold one real number for each of {count} rows."
            )
        return [float(value) for value in values]
