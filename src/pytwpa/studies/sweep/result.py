"""A sweep's folder as one labelled dataset, read from disk only as it is used."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from statistics import NormalDist
from typing import Any, Final

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from pytwpa.base.arrays import Array
from pytwpa.base.errors import InputError
from pytwpa.base.files import PathLike
from pytwpa.base.origin import Origin
from pytwpa.base.tables import write_csv
from pytwpa.design.design import Design, restore
from pytwpa.solver.pump.diagnosis import blames_the_chip
from pytwpa.studies.sweep.folder import Folder, Manifest
from pytwpa.studies.sweep.verdicts import OSCILLATES

_VALUES_AT_ONCE = 4_000_000  # 32 MB of gains, so that percentiles of any sweep fit in memory


def count_unsolved(points: Mapping[str, Any]) -> int:
    """Count the points, given their `status` and `reason`, at which the solver itself failed."""
    has_failed = np.asarray(points["status"]) == "not converged"
    return sum(
        not blames_the_chip(str(reason)) for reason in np.asarray(points["reason"])[has_failed]
    )


class _Chunked(BackendArray):
    def __init__(self, folder: Folder, manifest: Manifest, name: str) -> None:
        self.folder, self.manifest, self.name = folder, manifest, name
        blank = manifest.blank(name, 0)
        self.points = tuple(manifest.grid.sizes.values())
        self.shape, self.dtype = self.points + blank.shape[1:], blank.dtype

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.OUTER, self._read
        )

    def _read(self, key: tuple[Any, ...]) -> Array:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        flat = np.ravel_multi_index(
            np.ix_(*map(np.atleast_1d, picks[: len(self.points)])), self.points
        ).ravel()
        columns = (slice(None), *picks[len(self.points) :])
        blank = self.manifest.blank(self.name, 1)[columns]
        result = np.repeat(blank, len(flat), axis=0)
        order = np.argsort(flat, kind="stable")
        chunks, starts = np.unique(flat[order] // self.manifest.chunk_size, return_index=True)
        for chunk, places in zip(chunks.tolist(), np.split(order, starts[1:]), strict=False):
            if (stored := self.folder.read(self.manifest, chunk, (self.name,))) is not None:
                result[places] = stored[self.name][flat[places] % self.manifest.chunk_size][columns]
        return result.reshape([len(pick) for pick in picks if np.ndim(pick)])


class Sweep:
    """What `sweep` and `monte_carlo` return, and `load` makes of their folder."""

    def __init__(self, _path: Path) -> None:
        self._folder: Final = Folder(_path.absolute())
        self._manifest: Final = self._folder.read_manifest()

    @cached_property
    def dataset(self) -> xarray.Dataset:
        """A dimension for each key. Points not yet done have the status "pending", and hold NaN."""
        manifest = self._manifest
        coordinates: dict[str, Any] = {
            "frequency": ("frequency", np.array(manifest.frequency), {"units": "Hz"})
        }
        for column in manifest.grid.columns:
            labels = (
                {"units": column.unit, "scale": column.scale}
                if column.unit or column.scale == "log"
                else {}
            )
            coordinates[column.key] = column.dimension, np.array(column.values), labels
            coordinates.setdefault(column.dimension, np.arange(len(column.values)))
        variables = {
            name: xarray.Variable(
                (*manifest.grid.sizes, *(["frequency"] if field.by_frequency else [])),
                indexing.LazilyIndexedArray(_Chunked(self._folder, manifest, name)),
                {"units": field.unit} if field.unit else {},
            )
            for name, field in manifest.fields.items()
        }
        return xarray.Dataset(variables, coordinates, dict(manifest.attributes))

    def _by_chunk(self, *names: str) -> Iterator[tuple[range, dict[str, Array]]]:
        for chunk in range(self._manifest.chunks):
            span = self._manifest.span(chunk)
            yield (
                span,
                self._folder.read(self._manifest, chunk, names)
                or {name: self._manifest.blank(name, len(span)) for name in names},
            )

    def design(self) -> Design:
        """Return a design that makes this sweep again, and needs no other file."""
        return restore(Origin.from_attributes(self._manifest.attributes))

    def counts(self) -> dict[str, int]:
        """Return how many points have each status."""
        counts: dict[str, int] = {}
        for _, arrays in self._by_chunk("status"):
            for status in arrays["status"]:
                counts[status] = counts.get(status, 0) + 1
        return counts

    def to_csv(self, path: PathLike) -> None:
        """Write a row for each point, with its keys and its figures."""
        manifest = self._manifest
        fields = {name: field for name, field in manifest.fields.items() if not field.by_frequency}
        units = {column.key: column.unit for column in manifest.grid.columns} | {
            name: field.unit for name, field in fields.items()
        }

        def rows() -> Iterator[list[object]]:
            for span, arrays in self._by_chunk(*fields):
                for index, *figures in zip(
                    span, *(arrays[name].tolist() for name in fields), strict=True
                ):
                    yield [*manifest.grid.point(index).values(), *figures]

        write_csv(
            path,
            [f"{name} ({unit})" if unit not in ("", "1") else name for name, unit in units.items()],
            rows(),
        )

    def percentiles(self, levels: Sequence[float] = (5, 50, 95)) -> xarray.DataArray:
        """Return percentiles of the gain in dB at each frequency, leaving out oscillators."""
        lasts = self.dataset["status"].values.ravel() != OSCILLATES
        gain, frequency = self.dataset["gain_db"], self.dataset["frequency"]
        step = max(_VALUES_AT_ONCE // len(self._manifest.grid), 1)
        bands = np.full((len(levels), len(frequency)), np.nan)
        for start in range(0, len(frequency), step):
            block = gain.isel(frequency=slice(start, start + step)).values
            for k, column in enumerate(block.reshape(len(self._manifest.grid), -1)[lasts].T):
                if len(known := np.maximum(column[~np.isnan(column)], -400)):
                    bands[:, start + k] = np.percentile(known, levels)
        return xarray.DataArray(
            bands, {"percentile": list(levels), "frequency": frequency}, attrs={"units": "dB"}
        )

    def yield_share(self, confidence: float = 0.95) -> tuple[float, float, float]:
        """Return the share of finished chips that meet [target], and its Wilson interval.

        Chips on which the solver failed are left out, since nothing is known of them. One that has
        no steady state because its junctions cannot take the drives is a bad chip.
        See E. B. Wilson, J. Am. Stat. Assoc. 22, 209 (1927).
        """
        judged = "meets_target" in self._manifest.fields.keys() - self._manifest.optional
        if not judged or not 0 < confidence < 1:
            raise InputError(
                "A yield needs a Monte Carlo run with a [target], and a confidence between 0 and 1."
            )
        good = done = 0
        for _, arrays in self._by_chunk("status", "reason", "meets_target"):
            good += int(arrays["meets_target"].sum())
            done += int((arrays["status"] != "pending").sum()) - count_unsolved(arrays)
        if not done:
            return math.nan, 0.0, 1.0
        z = NormalDist().inv_cdf((1 + confidence) / 2)
        centre, half = good + z**2 / 2, z * math.sqrt(good * (done - good) / done + z**2 / 4)
        return (
            good / done,
            max((centre - half) / (done + z**2), 0.0),
            min((centre + half) / (done + z**2), 1.0),
        )

    def __repr__(self) -> str:
        sizes = [f"{name} × {size}" for name, size in self._manifest.grid.sizes.items()]
        return f"<Sweep: {', '.join(sizes)}>"


def manifest_of(sweep: Sweep) -> Manifest:
    """Return what a sweep's folder holds, without opening its dataset."""
    return sweep._manifest
