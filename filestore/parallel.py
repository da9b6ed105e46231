"""Running one function over a stream of items: on threads, on processes, or on Dask."""

import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent import futures
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

from filestore.errors import ConfigurationError, FilestoreError, missing_extra

Item = TypeVar("Item")
Result = TypeVar("Result")
# Small items travel in groups that take about this long, so that handing them over costs little.
_GROUP_SECONDS = 0.05
_LARGEST_GROUP = 64


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclass(frozen=True)
class Workers:
    """Who does the work: `count` local threads or processes, or a Dask scheduler's workers."""

    count: int
    processes: bool = False
    scheduler: str | None = None
    #: Whether quick items may be handed over several at a time.
    groups: bool = False

    def map(
        self, function: Callable[[Item], Result], items: Iterable[Item]
    ) -> Generator[Result, None, None]:
        """Yield `function(item)` for each item, in the order in which they finish.

        Items are drawn only as workers free up, so memory stays flat.

        If a Dask worker dies its items run again, so `function` must be safe to repeat.
        """
        remaining = iter(items)
        if self.count == 1 and not self.scheduler:
            yield from map(function, remaining)
            return
        with self._executor() as (executor, in_flight):
            running: set[futures.Future[tuple[list[Result], float]]] = set()
            size = 1
            while True:
                while len(running) < in_flight and (group := list(islice(remaining, size))):
                    running.add(executor.submit(_run_group, function, group))
                if not running:
                    return
                done, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
                for future in done:
                    results, seconds = _result(future)
                    if self.groups:
                        fitting = int(len(results) * _GROUP_SECONDS / max(seconds, 1e-6))
                        size = max(1, min(fitting, 2 * size, _LARGEST_GROUP))
                    yield from results

    @contextmanager
    def _executor(self) -> Iterator[tuple[futures.Executor, int]]:
        """Yield an executor, and how many groups of items to keep in flight on it."""
        if self.scheduler:
            with _dask(self.scheduler) as (executor, slots):
                yield executor, max(slots, self.count)
        elif self.processes:
            import multiprocessing

            # A fork starts at once, but is only safe while we have no other thread.
            method = "fork" if threading.active_count() == 1 else "spawn"
            context = multiprocessing.get_context(method)
            with futures.ProcessPoolExecutor(
                self.count, context, _tie_to_parent, (os.getpid(),)
            ) as pool:
                yield pool, self.count + self.groups
        else:
            with futures.ThreadPoolExecutor(self.count) as threads:
                yield threads, self.count


def _run_group(function: Callable[[Item], Result], items: list[Item]) -> tuple[list[Result], float]:
    started = time.monotonic()
    return [function(item) for item in items], time.monotonic() - started


def _result(future: futures.Future[Result]) -> Result:
    try:
        return future.result()
    except Exception as error:
        lost = ("KilledWorker", "CancelledError", "FutureCancelledError", "CommClosedError")
        if isinstance(error, futures.BrokenExecutor) or type(error).__name__ in lost:
            raise FilestoreError(
                f"A worker or its scheduler was lost ({error}). Nothing is harmed; run again."
            ) from error
        raise


def _tie_to_parent(parent: int) -> None:
    """Set up a worker process to ignore Ctrl-C, and to exit when its parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.05)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def _dask(address: str) -> Iterator[tuple[futures.Executor, int]]:
    try:
        from distributed import Client
    except ImportError as error:
        raise missing_extra("--scheduler", "dask") from error
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ConfigurationError(
            f"No Dask scheduler answers at {address}. Start one with `dask scheduler`."
        ) from error
    with client:
        try:
            client.wait_for_workers(1, timeout=60)
        except TimeoutError as error:
            raise ConfigurationError(
                f"The scheduler at {address} has no workers. Start one with `dask worker`."
            ) from error
        yield client.get_executor(pure=False), 2 * sum(client.nthreads().values())
