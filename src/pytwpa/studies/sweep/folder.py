"""A sweep's folder: a manifest, and one file for each finished chunk of points.

Every file appears whole or not at all. A chunk carries the sweep's fingerprint, its own index
and a checksum, so one that is damaged or misplaced counts as missing.
"""

import errno
import hashlib
import io
import json
import sys
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pytwpa.base.arrays import Array
from pytwpa.base.constants import FORMAT_VERSION
from pytwpa.base.errors import InputError, TwpaError
from pytwpa.base.files import read_text, write_bytes, write_text
from pytwpa.base.origin import OriginAttributes
from pytwpa.base.stored import Stamp
from pytwpa.studies.sweep.axes import Grid, KeyColumn

MANIFEST, LOCK = "sweep.json", ".lock"
# Arrays that a chunk may hold beside its fields. BUILT has a checksum of what a function built at
# each point. BY_WIDTH marks figures that are defined by widths in frequency, and not by points.
# TARGET identifies the [target] that a sweep's points were judged by.
BUILT, BY_WIDTH, TARGET = "_built", "_by_width", "_target"


@dataclass(frozen=True)
class Field:
    dtype: str
    unit: str = ""
    by_frequency: bool = False

    def blank(self, points: int, frequencies: int, name: str) -> Array:
        fill = {"str": "", "int": 0, "bool": False}.get(self.dtype, np.nan)
        fill = {("str", "status"): "pending", ("int", "stable"): -1}.get((self.dtype, name), fill)
        return np.full(
            (points, frequencies) if self.by_frequency else points,
            fill,
            dtype=object if self.dtype == "str" else self.dtype,
        )


STABILITY_FIELDS = {"stable": Field("int"), "stability_basis": Field("str")}


class SweepAttributes(Stamp, OriginAttributes):
    """What a sweep stores beside its arrays."""


@dataclass(frozen=True)
class Manifest:
    fingerprint: str
    grid: Grid
    frequency: list[float]
    fields: dict[str, Field]
    chunk_size: int
    attributes: SweepAttributes
    # Fields that are no part of the fingerprint. A chunk from an earlier release has them blank.
    optional: frozenset[str] = frozenset()

    def with_optional(self, fields: dict[str, Field]) -> "Manifest":
        """Add the fields whose names are free: a key that a user named so came first."""
        taken = {*self.fields, *self.grid.sizes, *(column.key for column in self.grid.columns)}
        new = {name: field for name, field in fields.items() if name not in taken}
        return replace(self, fields=self.fields | new, optional=self.optional.union(new))

    def without_optional(self) -> "Manifest":
        kept = {name: field for name, field in self.fields.items() if name not in self.optional}
        return replace(self, fields=kept, optional=frozenset())

    @property
    def chunks(self) -> int:
        return -(-len(self.grid) // self.chunk_size)

    def span(self, chunk: int) -> range:
        return range(chunk * self.chunk_size, min((chunk + 1) * self.chunk_size, len(self.grid)))

    def blank(self, name: str, points: int) -> Array:
        return self.fields[name].blank(points, len(self.frequency), name)


def digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()


def _has_locks(folder: Path) -> bool:
    """Lustre and NFS are often mounted without locks."""
    if sys.platform != "win32":
        import fcntl

        with tempfile.TemporaryFile(dir=folder, prefix=".") as probe:
            try:
                fcntl.flock(probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:  # nobody else can hold this file
                if error.errno in (errno.ENOSPC, errno.EDQUOT):
                    raise
                return False
    return True


class Folder:
    def __init__(self, path: Path) -> None:
        self.path = path

    def read_manifest(self) -> Manifest:
        file = self.path / MANIFEST
        if not file.is_file():
            raise InputError(
                f"{self.path} is not a sweep's folder: it has no {MANIFEST}. To open one result, "
                "name its .nc file."
            )
        try:
            stored = json.loads(read_text(file))
            if stored["attributes"]["format_version"] > FORMAT_VERSION:
                raise InputError(f"{self.path} was written by a newer pytwpa. Upgrade to open it.")
            grid = Grid([KeyColumn(**column) for column in stored["columns"]])
            fields = {name: Field(**field) for name, field in stored["fields"].items()}
            manifest = Manifest(
                stored["fingerprint"],
                grid,
                stored["frequency"],
                fields,
                stored["chunk_size"],
                stored["attributes"],
            )
            later = {name: Field(**field) for name, field in stored.get("optional", {}).items()}
            if stored["checksum"] != digest(
                {key: value for key, value in stored.items() if key != "checksum"}
            ):
                raise ValueError
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise InputError(
                f"{file} is damaged. Delete that one file and run the same sweep again; its "
                "finished chunks are kept."
            ) from None
        return manifest.with_optional(later | {"stable": STABILITY_FIELDS["stable"]})

    def holds(self, wanted: Manifest) -> bool:
        is_begun = (self.path / MANIFEST).is_file()
        return is_begun and self.read_manifest().fingerprint == wanted.fingerprint

    def _write_manifest(self, manifest: Manifest) -> None:
        stored = {
            key: getattr(manifest, key)
            for key in ("fingerprint", "chunk_size", "attributes", "frequency")
        }
        stored |= {
            "columns": [vars(column) for column in manifest.grid.columns],
            "fields": {},
            "optional": {},
        }
        for name, field in manifest.fields.items():
            stored["optional" if name in manifest.optional else "fields"][name] = asdict(field)
        write_text(self.path / MANIFEST, json.dumps(stored | {"checksum": digest(stored)}))

    @contextmanager
    def claimed(self, wanted: Manifest) -> Iterator[Manifest]:
        """Hold the folder for one run. The system drops the lock if the process dies.

        Where there are no locks, two runs of one sweep repeat each other's work but do no harm.
        """
        from filelock import FileLock, Timeout

        lock: AbstractContextManager[Any]
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            self._check_contents(wanted)
            is_locked = _has_locks(self.path)
            lock = FileLock(self.path / LOCK, timeout=0).acquire() if is_locked else nullcontext()
        except Timeout:
            raise InputError(
                f"{self.path} is in use by another run. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            raise TwpaError(
                f"Cannot use {self.path}: {error.strerror}. Choose another folder."
            ) from None
        with lock:
            found = self._check_contents(wanted)
            manifest = wanted if found is None else found.with_optional(wanted.fields)
            if manifest != found:
                self._write_manifest(manifest)
            if is_locked:  # or else they may be another run's
                for scratch in self.path.glob("**/.*.partial"):
                    scratch.unlink(missing_ok=True)
            yield manifest

    def _check_contents(self, wanted: Manifest) -> Manifest | None:
        if (self.path / MANIFEST).exists():
            if (found := self.read_manifest()).fingerprint != wanted.fingerprint:
                raise InputError(
                    f"{self.path} holds a sweep of a different design, or over other points. "
                    "Choose another folder."
                )
            return found
        is_ours = (
            any(self.read(wanted, chunk, ()) is not None for chunk in range(wanted.chunks))
            if (self.path / "chunks").is_dir()
            else False
        )
        if not is_ours and any(not entry.name.startswith(".") for entry in self.path.iterdir()):
            raise InputError(
                f"{self.path} is not empty, and holds no sweep of this design. Choose a new or "
                "empty folder."
            )
        return None

    def _file(self, chunk: int) -> Path:
        return self.path / "chunks" / f"{chunk:06d}.npz"

    @staticmethod
    def _label(manifest: Manifest, chunk: int) -> str:
        return f"{manifest.fingerprint} {manifest.span(chunk)}"

    def write(self, manifest: Manifest, chunk: int, arrays: dict[str, Array]) -> None:
        packed = io.BytesIO()
        stored: dict[str, Any] = {
            name: np.frombuffer(json.dumps(values.tolist()).encode(), np.uint8)
            if values.dtype == object
            else values
            for name, values in arrays.items()
        }
        stored[BY_WIDTH] = True
        np.savez(packed, label=self._label(manifest, chunk), **stored)
        write_bytes(self._file(chunk), packed.getbuffer())

    def read_whole(self, manifest: Manifest, chunk: int) -> dict[str, Array] | None:
        """Return all that a chunk holds, to be changed and written again."""
        return self.read(manifest, chunk, (*manifest.fields, BUILT, TARGET))

    def read(
        self, manifest: Manifest, chunk: int, names: tuple[str, ...]
    ) -> dict[str, Array] | None:
        """Return the named arrays, or None unless the chunk is there and sound.

        BUILT, BY_WIDTH and TARGET are left out if the chunk has none.
        """
        try:
            with self._file(chunk).open("rb") as file, np.load(file, allow_pickle=False) as stored:
                if (
                    str(stored["label"]) != self._label(manifest, chunk)
                    or stored.zip.testzip()
                    or not set(manifest.fields) - manifest.optional <= set(stored)
                ):
                    return None
                texts = {name for name, field in manifest.fields.items() if field.dtype == "str"}
                points, lacking = len(manifest.span(chunk)), manifest.optional - set(stored)
                blanks = {name: manifest.blank(name, points) for name in lacking & set(names)}
                return blanks | {
                    name: np.array(json.loads(stored[name].tobytes()), dtype=object)
                    if name in texts
                    else stored[name]
                    for name in names
                    if name in stored
                }
        except (
            OSError,
            ValueError,
            KeyError,
            EOFError,
            TypeError,
            RuntimeError,
            zipfile.BadZipFile,
        ):
            return None
