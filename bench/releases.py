"""Times one script against this version of pytwpa and against an earlier one, in turns."""

import json
import os
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from textwrap import indent

import numpy as np
from cases import sized
from measure import each_turn

LAST_RELEASE = "626f00e"
FOLDER_VARIABLE = "PYTWPA_BENCH_RELEASE"
ROOT = Path(__file__).parent.parent
_SAME_WITHIN = 1.05  # two runs of one version differ by this much, even on an idle machine

# Its own names begin with an underscore, so that a job's names do not disturb them.
_SCRIPT = """
import json as _json, time as _time, warnings as _warnings
_warnings.simplefilter("ignore")
_times = []
for _ in range({repeats}):
{setup}
    _start = _time.perf_counter()
{statement}
    _times.append(_time.perf_counter() - _start)
import pytwpa as _pytwpa
print(_json.dumps([min(_times), {answer}, _pytwpa.__file__]))
"""


class ReleaseError(Exception):
    """The earlier release could not be found, built or run."""


def _output_of(command, remedy, **options):
    try:
        done = subprocess.run(command, capture_output=True, text=True, **options)
    except OSError as error:
        raise ReleaseError(f"{error}\n{remedy}") from None
    if done.returncode:
        raise ReleaseError(f"{done.stderr.strip()}\n{remedy}")
    return done.stdout


def build(revision, repository=ROOT):
    """Return the folder that holds a revision's package. It is built once, in the user's cache."""
    remedy = f"Check that this clone has {revision}, or set {FOLDER_VARIABLE} to a built package."
    git = ["git", "-C", repository]
    wanted = f"{revision}^{{commit}}"
    commit = _output_of([*git, "rev-parse", "--verify", "--end-of-options", wanted], remedy).strip()
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "pytwpa-bench"
    folder = cache / f"{commit}-{sys.implementation.cache_tag}"
    if folder.is_dir():
        return folder
    cache.mkdir(parents=True, exist_ok=True)
    # The folder gets its name only when it is whole, so an interrupted build is never used.
    with tempfile.TemporaryDirectory(dir=cache) as scratch:
        source, built = Path(scratch) / "source.tar.gz", Path(scratch) / "built"
        _output_of([*git, "archive", "--prefix=source/", f"--output={source}", commit], remedy)
        install = [sys.executable, "-m", "pip", "install", "--no-deps", "--target", built, source]
        _output_of(install, f"{revision} did not build. Mend that, or set {FOLDER_VARIABLE}.")
        built.rename(folder)
    return folder


@dataclass(frozen=True, eq=False)
class Comparison:
    """The seconds that each version took in each round, and the answer that each gave."""

    now: np.ndarray
    before: np.ndarray
    answers: tuple

    @property
    def ratio(self):
        """This version's time over the release's: the median over the rounds."""
        return float(np.median(self.now / self.before))

    @property
    def verdict(self):
        """Say slower or faster only if every round agrees."""
        ratios = self.now / self.before
        if ratios.min() > _SAME_WITHIN:
            return "slower"
        return "faster" if ratios.max() < 1 / _SAME_WITHIN else "no clear change"


@dataclass(frozen=True)
class Release:
    name: str
    folder: Path  # holds the package `pytwpa`

    @classmethod
    def find(cls, revision):
        if not (given := os.environ.get(FOLDER_VARIABLE)):
            return cls(revision, build(revision))
        if not (Path(given) / "pytwpa" / "__init__.py").is_file():
            raise ReleaseError(f"{FOLDER_VARIABLE} is {given}, which holds no package pytwpa.")
        return cls(revision, Path(given).resolve())

    def compare(self, benchmark, setup, statement, *, answer="None", rounds=3, repeats=2):
        """Time a statement in a new process for each version and each round.

        Each process runs `setup` and then `statement`, `repeats` times, and keeps its best time.
        So the first repeat pays for lazy imports, and the others do not. `answer` is an expression
        whose value, which JSON must be able to hold, is kept from each version.
        """
        script = _SCRIPT.format(
            setup=indent(setup, "    "),
            statement=indent(statement, "    "),
            answer=answer,
            repeats=sized(repeats, 1),
        )
        answers = {}

        def run(is_release):
            seconds, answers[is_release] = self._run(script, is_release)
            return seconds

        now, before = each_turn(benchmark, lambda: run(False), lambda: run(True), rounds=rounds)
        return Comparison(now, before, (answers[False], answers[True]))

    def _run(self, script, is_release):
        environment = os.environ | ({"PYTHONPATH": str(self.folder)} if is_release else {})
        version = self.name if is_release else "this version"
        command = [sys.executable, "-c", script]
        output = _output_of(command, f"The job failed in {version}.", env=environment)
        seconds, answer, package = json.loads(output.splitlines()[-1])
        # An editable install takes precedence over PYTHONPATH, and would be timed against itself.
        if Path(package).resolve().is_relative_to(self.folder.resolve()) != is_release:
            raise ReleaseError(f"{version} was wanted, and {package} ran. Install without -e.")
        return seconds, answer
