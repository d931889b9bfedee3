"""Runs a search's tasks on a sweep's workers, and keeps each outcome so that the search resumes.

A search decides only by the outcomes so far. Run again, it therefore asks for the same tasks, finds
them done, and goes on from where it stopped.
"""

import hashlib
import json
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pytwpa.base.files import write_text
from pytwpa.solver.signal.outputs import StageProgress
from pytwpa.studies.search.records import Outcome, Task
from pytwpa.studies.sweep import executors

_FORMAT_VERSION = 1
Worker = Callable[[Task, int, StageProgress], Outcome]  # the number is of threads


class _Queue:
    """An iterator that can be filled again after it has run dry, so that one pool serves all."""

    def __init__(self) -> None:
        self.waiting: deque[str] = deque()

    def __iter__(self) -> "_Queue":
        return self

    def __next__(self) -> str:
        if not self.waiting:
            raise StopIteration
        return self.waiting.popleft()


@dataclass(frozen=True)
class _Remote:
    worker: Worker

    def __call__(self, task: str) -> str:
        return self.worker(Task.model_validate_json(task), 1, lambda *_: None).model_dump_json()


class Journal:
    def __init__(
        self,
        worker: Worker,
        identity: str,
        folder: Path,
        workers: int,
        client: Any,
        stack: ExitStack,
    ) -> None:
        """`identity` stands for all that an outcome depends on, beside its task."""
        self.worker, self.folder, self.workers, self.client = worker, folder, workers, client
        self.identity = f"{identity} {executors.build_id()}"
        self.resumed = 0  # tasks that an earlier run had done
        self._stack, self._queue = stack, _Queue()
        self._finished: Iterator[tuple[str, str]] | None = None

    def name_of(self, text: str) -> str:
        return hashlib.sha256(f"{self.identity} {text}".encode()).hexdigest()[:20]

    def _path(self, task: str) -> Path:
        timeless = Task.model_validate_json(task).model_dump_json(exclude={"seconds"})
        return self.folder / f"task-{self.name_of(timeless)}.json"

    def _read(self, task: str) -> Outcome | None:
        """A file that is missing, damaged or of another format is only work to do again."""
        try:
            stored = json.loads(self._path(task).read_bytes())
            if stored["format_version"] == _FORMAT_VERSION:
                return Outcome.model_validate(stored["outcome"])
        except (OSError, ValueError, KeyError, TypeError, RecursionError):
            pass
        return None

    def _keep(self, task: str, outcome: str) -> Outcome:
        stored = {"format_version": _FORMAT_VERSION, "outcome": json.loads(outcome)}
        write_text(self._path(task), json.dumps(stored))
        return Outcome.model_validate(stored["outcome"])

    def _pool(self) -> Iterator[tuple[str, str]]:
        if self._finished is None:
            # The executors hand a chunk's name to the work and back, whatever its type.
            work: Any = _Remote(self.worker)
            queue: Any = self._queue
            pool: Any = (
                executors.in_processes(work, queue, self.workers)
                if self.client is None
                else executors.on_dask(work, queue, self.client)
            )
            self._finished = self._stack.enter_context(closing(pool))
        return self._finished

    def run(
        self, tasks: Sequence[Task], report: Callable[[int], object], within: StageProgress
    ) -> list[Outcome]:
        """Return each task's outcome.

        `report` is told how many are done, and `within` how one that runs in this process goes.
        """
        texts = [task.model_dump_json() for task in tasks]
        done = {text: found for text in texts if (found := self._read(text)) is not None}
        self.resumed += len(done)
        missing = [text for text in dict.fromkeys(texts) if text not in done]
        is_here = self.client is None and min(self.workers, len(missing)) <= 1
        if not is_here:
            self._queue.waiting.extend(missing)
        for task in missing:
            report(len(done))
            if is_here:  # a lone task has the cores to itself
                outcome = self.worker(Task.model_validate_json(task), self.workers, within)
                done[task] = self._keep(task, outcome.model_dump_json())
            else:
                finished, reply = next(self._pool())
                done[finished] = self._keep(finished, reply)
        return [done[text] for text in texts]
