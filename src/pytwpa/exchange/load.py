"""`load`: whatever pytwpa has stored."""

from typing import Any

from pytwpa.analysis.compression import Compression
from pytwpa.analysis.readout.result import Readout
from pytwpa.base.errors import InputError
from pytwpa.base.files import PathLike, as_path
from pytwpa.base.stored import Stored, from_dataset
from pytwpa.design.sensitivity import Sensitivity
from pytwpa.solver.result import Result
from pytwpa.solver.transient.result import Transient


def load(path: PathLike) -> Any:
    """Open a saved result of any kind, or a sweep's folder, finished or not."""
    file = as_path(path)
    if file.is_dir():
        from pytwpa.studies.sweep.result import Sweep  # defers xarray

        return Sweep(file)
    from pytwpa.base.netcdf import read_dataset  # defers h5py

    kinds: dict[str, type[Stored]] = {
        "result": Result,
        "compression": Compression,
        "sensitivity": Sensitivity,
        "transient": Transient,
        "readout": Readout,
    }
    dataset = read_dataset(file)
    if (kind := dataset.attrs["pytwpa_kind"]) not in kinds:
        raise InputError(
            f"{file} holds a {kind}, which is not stored as one file. Load its folder, or open it "
            "with xarray."
        )
    return from_dataset(kinds[kind], dataset)
