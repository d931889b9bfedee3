"""Where a sweep's chunks run: in this process, in a pool of processes, or on Dask."""

import hashlib
import os
import signal
import threading
import time
from collections import OrderedDict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, wait
from functools import cache
from itertools import islice
from pathlib import Path
from typing import Any

from pytwpa._version import __version__
from pytwpa.base.arrays import Array
from pytwpa.base.errors import InputError, TwpaError, brief

Work = Callable[[int], dict[str, Array]]
Finished = Iterator[tuple[int, dict[str, Array]]]
_ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"), "1"
)
_RESUME = "Finished points are kept: run the same command again."
_held = threading.local()  # each worker thread's own copy of the work, with its caches
_KEPT_JOBS = 2  # unpacked on a worker, so that two sweeps can share it and memory stays bounded


@cache
def build_id() -> str:
    """Identify this installation by its version and its Python source."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[2].rglob("*.py"), key=Path.as_posix):
        source.update(file.read_bytes().replace(b"\r\n", b"\n"))
    return f"{__version__} ({source.hexdigest()[:8]})"


def _pack(work: Work) -> bytes:
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(work))
    except Exception as error:  # anything that a user's function holds may refuse
        raise InputError(
            f"The function cannot be sent to other processes ({error}). Use workers=1."
        ) from None


def _unpack(packed: bytes) -> Work:
    """The bytes come from the process that runs the sweep, never from a file."""
    import cloudpickle

    return cloudpickle.loads(packed)  # type: ignore[no-any-return]


def _start_worker(packed: bytes, parent: int) -> None:
    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=end_with_parent, daemon=True).start()
    _held.work = _unpack(packed)


def _run_local(chunk: int) -> tuple[int, dict[str, Array]]:
    return chunk, _held.work(chunk)


def _windowed(
    submit: Callable[[int], Any],
    first_done: Callable[[set[Any]], Iterable[Any]],
    chunks: Iterable[int],
    window: Callable[[], int],
) -> Finished:
    """Keep only a few chunks in flight, so that memory does not grow with the sweep."""
    waiting, running = iter(chunks), set[Any]()
    while running := running | {
        submit(chunk) for chunk in islice(waiting, max(window() - len(running), 0))
    }:
        for future in list(first_done(running)):
            running.remove(future)
            yield future.result()


def in_processes(work: Work, chunks: Iterable[int], workers: int) -> Finished:
    import loky

    pool = loky.ProcessPoolExecutor(
        workers, initializer=_start_worker, initargs=(_pack(work), os.getpid()), env=_ONE_THREAD
    )
    try:
        yield from _windowed(
            lambda chunk: pool.submit(_run_local, chunk),
            lambda running: wait(running, 0.5, FIRST_COMPLETED).done,
            chunks,
            lambda: 2 * workers,
        )
    except BrokenExecutor:
        raise TwpaError(f"A worker process died, perhaps for want of memory. {_RESUME}") from None
    finally:
        pool.shutdown(wait=True, kill_workers=True)


def _run_remote(packed: bytes, name: str, build: str, chunk: int) -> tuple[int, dict[str, Array]]:
    if build != build_id():  # a worker may have joined since the first check
        raise InputError(_mismatch(build_id(), build))
    jobs = _held.__dict__.setdefault("jobs", OrderedDict())
    if name not in jobs:
        jobs[name] = _unpack(packed)
        while len(jobs) > _KEPT_JOBS:
            jobs.popitem(last=False)
    return chunk, jobs[name](chunk)


def _mismatch(theirs: str, ours: str) -> str:
    return (
        f"A worker has pytwpa {theirs}, and this machine has {ours}. Install the same version "
        "everywhere."
    )


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            'A scheduler needs Dask. In the checkout, run: pip install ".[cluster]"'
        ) from None
    try:
        if not address.strip():
            raise ValueError  # an empty address would start a cluster
        return Client(address, timeout=15, set_as_default=False)
    except (OSError, ValueError):
        raise InputError(
            f"No Dask scheduler answers at {brief(address)}. Check the address, such as "
            "tcp://host:8786."
        ) from None


def check_cluster(client: Any) -> None:
    def remote_build() -> str:  # sent by value, so that it runs where pytwpa is missing
        try:
            from pytwpa.studies.sweep.executors import build_id
        except ImportError:
            return "missing or too old"
        return build_id()

    versions = client.get_versions()
    for other in (versions["scheduler"], *versions["workers"].values()):
        for package in ("python", "distributed"):
            theirs, ours = (
                str(side["packages"][package]).split(".")[:2]
                for side in (other, versions["client"])
            )
            if theirs != ours:
                raise InputError(
                    f"The cluster has {package} {'.'.join(theirs)}, and this machine has "
                    f"{'.'.join(ours)}. Install the same version everywhere."
                )
    for theirs_build in client.run(remote_build).values():
        if theirs_build != build_id():
            raise InputError(_mismatch(theirs_build, build_id()))


def on_dask(work: Work, chunks: Iterable[int], client: Any) -> Finished:
    import distributed

    packed = _pack(work)
    name = hashlib.sha256(packed).hexdigest()
    # As a task's result, not scattered data, it is made again if its worker dies.
    shared = client.submit(bytes, packed, key=f"pytwpa-job-{name}-{os.urandom(4).hex()}")
    counted = [0.0, 0]

    def window() -> int:
        if time.monotonic() > counted[0]:
            counted[:] = time.monotonic() + 5, 2 * sum(client.nthreads().values()) + 2
        return int(counted[1])

    def first_done(running: set[Any]) -> Iterable[Any]:
        with client.as_current():
            try:
                return list(distributed.wait(running, 5, "FIRST_COMPLETED").done)
            except TimeoutError:
                return []

    try:
        yield from _windowed(
            lambda chunk: client.submit(_run_remote, shared, name, build_id(), chunk, pure=False),
            first_done,
            chunks,
            window,
        )
    except (distributed.KilledWorker, distributed.CancelledError, OSError) as error:
        raise TwpaError(f"The cluster failed ({type(error).__name__}). {_RESUME}") from None
