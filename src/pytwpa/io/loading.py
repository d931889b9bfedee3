"""`load`: whatever pytwpa has stored."""

from typing import TYPE_CHECKING, Any

from pytwpa._errors import InputError
from pytwpa.io.files import PathLike, as_path

if TYPE_CHECKING:
    from pytwpa._stored import Stored


def load(path: PathLike) -> Any:
    """Open a saved Result, Compression or Sensitivity, or a sweep's folder, finished or not."""
    file = as_path(path)
    if file.is_dir():
        from pytwpa.studies.sweep_result import Sweep

        return Sweep(file)
    from pytwpa.io.netcdf import read_dataset
    from pytwpa.solver.result import Result
    from pytwpa.studies.compression import Compression
    from pytwpa.studies.sensitivity import Sensitivity

    kinds: dict[str, type[Stored]] = {
        "result": Result,
        "compression": Compression,
        "sensitivity": Sensitivity,
    }
    dataset = read_dataset(file)
    if (kind := dataset.attrs["pytwpa_kind"]) not in kinds:
        raise InputError(
            f"{file} holds a {kind}, which is not stored as one file. Load its folder, or open it "
            "with xarray."
        )
    return kinds[kind]._from_dataset(dataset)
