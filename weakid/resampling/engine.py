"""Run many draws in chunks, each with its own seed, on any number of workers."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import joblib
import numpy as np

from weakid.core.linalg import chunks
from weakid.core.threads import in_threads
from weakid.core.types import FloatArray
from weakid.errors import NotComputableError, WeakIDError, check_count
from weakid.progress import progress
from weakid.storage.records import stored

# Makes the draws numbered `part`, as an array with one row for each. It must be picklable.
Task = Callable[[np.random.Generator, slice], FloatArray]

# Chunks hold about this many numbers in each working array, and at least one draw.
CHUNK_ELEMENTS = 2**19
_MAX_RESULT_BYTES = 2**30
# Threads are used for at least this many chunks.
_THREADED_CHUNKS = 8


@stored("Engine", "seed n_jobs progress")
@dataclass(frozen=True)
class Engine:
    """The seed of a run, its number of workers and its progress bar.

    Each chunk of draws has a generator of its own, so the draws depend on the seed and the chunk size,
    and not on the workers. Changing a chunk size changes seeded results.
    """

    seed: int
    n_jobs: int | None = 1
    progress: bool | str = "auto"

    @classmethod
    def of(cls, rng: Any, n_jobs: Any, progress: Any) -> Engine:
        if n_jobs is not None and (not isinstance(n_jobs, numbers.Integral) or n_jobs == 0):
            raise WeakIDError(
                f"n_jobs={n_jobs!r} is not valid. Give a count, or -1 for all workers."
            )
        if progress not in ("auto", True, False):
            raise WeakIDError(f"progress={progress!r} is not valid. Choose 'auto', True or False.")
        return cls(_read_seed(rng), None if n_jobs is None else int(n_jobs), progress)

    def run(
        self,
        task: Task,
        total: int,
        chunk: int,
        label: str,
        *,
        width: int = 1,
        stream: int = 0,
        threads: bool = False,
    ) -> FloatArray:
        """Make `total` draws, and return them with one row for each.

        Parameters
        ----------
        task : callable
            Makes one chunk of draws from a generator and the slice of their numbers.
        total, chunk : int
            The number of draws in all, and in each call of `task`.
        label : str
            The title of the progress bar.
        width : int
            The numbers in each draw, used to refuse a result that is too large.
        stream : int
            Runs with the same seed and different streams are independent.
        threads : bool
            Whether a single job may use several threads. Only for tasks that call no user's function.
        """
        if 8 * total * width > _MAX_RESULT_BYTES:
            raise NotComputableError(
                f"{total:,} draws of {width:,} numbers exceed the limit of 1 GB. Ask for fewer "
                "draws, as with n_resamples."
            )
        parts = list(chunks(total, chunk))
        results = []
        with progress(label, "draws", total, self.progress) as advance:
            for result in self._results(task, parts, stream, threads):
                results.append(result)
                advance(len(result))
        return np.concatenate(results)

    def _results(
        self, task: Task, parts: list[slice], stream: int, threads: bool
    ) -> Iterator[FloatArray]:
        if self.n_jobs == 1 or len(parts) == 1:
            run: Any = in_threads if threads and len(parts) >= _THREADED_CHUNKS else map
            yield from run(partial(_run_chunk, task, self.seed, stream), parts)
            return
        backend = joblib.parallel.get_active_backend()[0]
        if (client := getattr(backend, "client", None)) is not None:
            # As the result of a Dask task, the data reach each worker once, and unlike scattered data
            # they can be made again when a worker is lost.
            task = client.submit(_TaskHolder(task), pure=False)
        can_yield = getattr(backend, "supports_return_generator", False)
        if not can_yield:
            # Such a backend may use plain pickle, which cannot send a user's local function.
            task = _PickledTask(cloudpickle.dumps(task))
        jobs = [joblib.delayed(_run_chunk)(task, self.seed, stream, part) for part in parts]
        if can_yield:
            yield from joblib.Parallel(self.n_jobs, return_as="generator")(jobs)
            return
        # Run the jobs in batches, so that the progress bar moves.
        batch_size = max(4 * joblib.effective_n_jobs(self.n_jobs), len(jobs) // 10)
        with joblib.Parallel(self.n_jobs) as parallel:
            for batch in chunks(len(jobs), batch_size):
                yield from parallel(jobs[batch])


@dataclass(frozen=True)
class _TaskHolder:
    """Returns `task` when Dask calls it, which leaves the task and its data on a worker."""

    task: Task

    def __call__(self) -> Task:
        return self.task


@dataclass(frozen=True)
class _PickledTask:
    """A task serialized by cloudpickle, in a form that plain pickle can send."""

    pickled: bytes

    def __call__(self, rng: np.random.Generator, part: slice) -> FloatArray:
        return cloudpickle.loads(self.pickled)(rng, part)


def _run_chunk(task: Task, seed: int, stream: int, part: slice) -> FloatArray:
    return task(chunk_generator(seed, part.start, stream), part)


def chunk_generator(seed: int, first_draw: int, stream: int = 0) -> np.random.Generator:
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, first_draw)))


def _read_seed(rng: Any) -> int:
    """Return an integer that repeats the run, whatever NumPy would take as a seed."""
    if isinstance(rng, numbers.Integral):
        return check_count("rng", rng, least=0)
    if isinstance(rng, np.random.RandomState):
        return int(rng.randint(2**31))
    try:
        return int(np.random.default_rng(rng).integers(2**63))
    except (TypeError, ValueError):
        raise WeakIDError(f"rng={rng!r} is not valid. Give a seed or a NumPy Generator.") from None


def chunk_size(elements_per_draw: float, most: int = 4096) -> int:
    """Return how many draws fit in a working array: at least 1, and at most `most`."""
    return int(np.clip(CHUNK_ELEMENTS // max(elements_per_draw, 1), 1, most))
