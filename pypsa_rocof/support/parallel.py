"""Running independent pieces of work here, or on any ``concurrent.futures`` executor."""

from __future__ import annotations

import asyncio
import hashlib
import io
import pickle
from collections.abc import Callable, Collection, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from copy import deepcopy
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, TypeVar

from pypsa_rocof.errors import InputError, SolveError

T = TypeVar("T")
_IN_FLIGHT = 256  # tasks handed over at once, so that their inputs are never all in memory
_POLL = 1.0  # s
_CLUSTER_LIBRARIES = ("distributed", "dask", "tornado")


@dataclass(eq=False)
class Runs:
    """Where long simulations are run, and the results so far by the content of each."""

    executor: Executor | None = None
    finished: dict[str, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type[Runs], tuple[()]]:
        """A copy has neither, since an executor cannot be copied."""
        return Runs, ()

    def once_each(self, work: Callable[..., T], tasks: Iterable[tuple[Any, ...]]) -> Iterator[tuple[int, T]]:
        """As :func:`completed`, but a task with the same data as an earlier one, to the last bit, is not run again.

        The ``work`` must depend on its arguments alone.
        """
        begun, known = list[tuple[int, str]](), list[tuple[int, str]]()

        def new_tasks() -> Iterator[tuple[Any, ...]]:
            for position, task in enumerate(tasks):
                key = _digest(work, task)
                (known if key in self.finished else begun).append((position, key))
                if key not in self.finished:
                    yield task

        for number, result in completed(work, new_tasks(), self.executor):
            position, key = begun[number]
            self.finished[key] = deepcopy(result)
            yield position, result
        yield from ((position, deepcopy(self.finished[key])) for position, key in known)


def _digest(*data: Any) -> str:
    pickler = pickle.Pickler(file := io.BytesIO(), protocol=5)
    pickler.fast = True  # so that equal data give equal bytes, whether or not they are one object
    pickler.dump(data)
    return hashlib.sha256(file.getbuffer()).hexdigest()


def require_executor(executor: object) -> None:
    if executor is not None and not isinstance(executor, Executor):
        raise InputError(
            f"executor is a {type(executor).__name__}. Give a concurrent.futures executor; "
            "for a Dask client, that is client.get_executor()."
        )


def completed(
    work: Callable[..., T], tasks: Iterable[tuple[Any, ...]], executor: Executor | None
) -> Iterator[tuple[int, T]]:
    """Yield each task's position and result as it finishes. After an error, what has not started is cancelled."""
    numbered = enumerate(tasks)
    if executor is None:
        yield from ((position, work(*task)) for position, task in numbered)
        return
    require_executor(executor)
    running: dict[Future[T], int] = {}
    try:
        while True:
            for position, task in islice(numbered, _IN_FLIGHT - len(running)):
                running[_submit(executor, work, task)] = position
            if not running:
                return
            # Results come before failures, so that a caller who saves them loses none.
            for future in sorted(_finished(running), key=lambda own: own.cancelled() or own.exception() is not None):
                yield running.pop(future), _result(future)
    finally:
        for future in running:
            future.cancel()


def _finished(running: Collection[Future[T]]) -> list[Future[T]]:
    """Wait for the first to end. A future that is cancelled from outside wakes nobody, so this looks now and then."""
    while not (done := [future for future in running if future.done()]):
        wait(running, _POLL, FIRST_COMPLETED)
    return done


def _submit(executor: Executor, work: Callable[..., T], task: tuple[Any, ...]) -> Future[T]:
    try:
        return executor.submit(work, *task)
    except Exception as error:  # each executor has its own exceptions for being closed or cut off
        raise _failure(error) from error


def _result(future: Future[T]) -> T:
    """An error of the work itself comes out as it is."""
    try:
        return future.result()
    except (CancelledError, asyncio.CancelledError, BrokenExecutor, ConnectionError, TimeoutError) as error:
        raise _failure(error) from error
    except Exception as error:
        if type(error).__module__.partition(".")[0] in _CLUSTER_LIBRARIES:
            raise _failure(error) from error
        raise


def _failure(error: BaseException) -> SolveError:
    said = f"{type(error).__name__}: {error}" if str(error) else type(error).__name__
    if isinstance(error, BrokenExecutor):
        return SolveError(f"A worker died and its executor cannot go on ({error}). Run again, with fewer jobs.")
    return SolveError(
        f"The executor did not finish its work ({said}). Check that its scheduler and workers are up, and run again."
    )
