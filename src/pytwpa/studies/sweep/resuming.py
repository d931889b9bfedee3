"""Makes sure that the points in a folder agree with those that a resumed sweep will add."""

from collections.abc import Iterable

import numpy as np

from pytwpa.analysis import figures
from pytwpa.base.arrays import Array
from pytwpa.base.errors import InputError, warn
from pytwpa.solver.signal.pricing import FLOOR
from pytwpa.studies.sweep.folder import BUILT, BY_WIDTH, TARGET, Folder
from pytwpa.studies.sweep.jobs import Job

_MOST_REPEATED = 16  # points, about as many as a small sweep has chunks
_SAME_GAIN_DB = 1e-4  # well over the solver's tolerance
_OLD_ESTIMATES = 3  # such chunks had their error estimated at a few frequencies, and it can be more
_FLOOR_DB = -40.0  # deep in a stopband, decibels magnify the solver's error


def _changed(folder: Folder, job: Job, index: int) -> InputError:
    where = ", ".join(f"{key} = {value}" for key, value in job.manifest.grid.point(index).items())
    return InputError(
        f"{folder.path} holds a sweep of a different design: the function no longer builds what "
        f"it did at {where}. Choose another folder, or undo the change to what the function uses."
    )


def check_function(
    folder: Folder, job: Job, rebuilt: Iterable[tuple[int, dict[str, Array]]]
) -> None:
    """Refuse the folder unless the function still builds the same at each finished point.

    That catches a change to anything that it depends on, however it reaches it. Chunks that have
    no checksums are checked by simulating some of their points again.
    """
    manifest, unchecked = job.manifest, list[int]()
    for chunk, arrays in rebuilt:
        stored = folder.read(manifest, chunk, (BUILT,)) or {}
        if BUILT not in stored:
            unchecked += manifest.span(chunk)
        elif len(differing := np.flatnonzero(stored[BUILT] != arrays[BUILT])):
            raise _changed(folder, job, manifest.span(chunk)[differing[0]])
    shuffled = np.random.default_rng(0).permutation(sorted(unchecked))
    for index in shuffled[:_MOST_REPEATED].tolist():
        chunk, slot = divmod(index, manifest.chunk_size)
        stored = folder.read(manifest, chunk, ("gain_db", "truncation_error_db")) or {}
        record = job.point(index, None, None)[0]
        if not stored or "gain_db" not in record:
            continue
        # A cold start may settle on another truncation than a warm one did.
        doubt = np.nansum([stored["truncation_error_db"][slot], record["truncation_error_db"]])
        before, now = (
            np.maximum(gain, _FLOOR_DB) for gain in (stored["gain_db"][slot], record["gain_db"])
        )
        # That error is relative to the gain, or to the least gain that counts.
        doubt *= _OLD_ESTIMATES * np.sqrt(np.maximum(FLOOR / 10 ** (now / 10), 1))
        if (abs(before - now) > _SAME_GAIN_DB + doubt).any():
            raise _changed(folder, job, index)


def forget_other_target(folder: Folder, job: Job, chunks: Iterable[int]) -> None:
    """A sweep resumes with a changed [target], but its finished points were judged by the old."""
    manifest, forgotten = job.manifest, False
    for chunk in chunks if "meets_target" in manifest.optional else ():
        judged_by = (folder.read(manifest, chunk, (TARGET,)) or {}).get(TARGET, job.target_id)
        if judged_by != job.target_id and (arrays := folder.read_whole(manifest, chunk)):
            del arrays[TARGET]
            forgotten |= bool(np.isfinite(arrays["meets_target"]).any())
            arrays["meets_target"][:] = np.nan
            folder.write(manifest, chunk, arrays)
    if forgotten:
        warn(
            "[target] has changed, so meets_target is now blank at the points that were finished. "
            "Choose another folder to judge them again."
        )


def update_figures(folder: Folder, job: Job, chunks: Iterable[int]) -> None:
    """Take figures that were defined by points again from their gains, so that all compare.

    The mean quantum efficiency stays as it is unless its curve was kept.
    """
    manifest = job.manifest
    frequency = np.array(manifest.frequency)
    for chunk in chunks:
        if folder.read(manifest, chunk, (BY_WIDTH,)):
            continue
        if (arrays := folder.read_whole(manifest, chunk)) is None:
            continue
        gains, efficiencies = arrays["gain_db"], arrays.get("quantum_efficiency")
        for slot, gain in enumerate(gains):
            if efficiencies is None:
                efficiency = np.full(len(gain), arrays["band_quantum_efficiency"][slot])
            else:
                efficiency = efficiencies[slot]
            for name, value in figures.figures(frequency, gain, efficiency, job.band).items():
                arrays[name][slot] = value
        folder.write(manifest, chunk, arrays)
