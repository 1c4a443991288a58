"""Blocking calls, off the event loop.

The threads are daemons, unlike an executor's: a read from a silent pipe or a name server that
does not answer must not keep the process from exiting.
"""

import asyncio
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

Result = TypeVar("Result")


class Worker:
    """One thread that does jobs in order, and reports each back on the loop."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._jobs: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        threading.Thread(target=self._work, name="flyprac-worker", daemon=True).start()

    def submit(
        self,
        job: Callable[[], Result],
        done: Callable[[Result], object],
        failed: Callable[[Exception], object],
    ) -> None:
        self._jobs.put(partial(self._attempt, job, done, failed))

    def call(self, job: Callable[[], Result]) -> asyncio.Future[Result]:
        """Cancelling the future abandons the result, not the job."""
        future: asyncio.Future[Result] = self._loop.create_future()
        self.submit(
            job,
            lambda result: None if future.done() else future.set_result(result),
            lambda error: None if future.done() else future.set_exception(error),
        )
        return future

    def retire(self) -> None:
        """End the thread, after the jobs that it has."""
        self._jobs.put(None)

    def _work(self) -> None:
        while attempt := self._jobs.get():
            attempt()
            del attempt  # It holds a block, which need not stay in memory while we wait.

    def _attempt(
        self,
        job: Callable[[], Result],
        done: Callable[[Result], object],
        failed: Callable[[Exception], object],
    ) -> None:
        try:
            report = partial(done, job())
        except Exception as error:
            report = partial(failed, error)
        with suppress(RuntimeError):  # The loop has closed, so nobody is waiting.
            self._loop.call_soon_threadsafe(report)


def in_thread(job: Callable[[], Result]) -> asyncio.Future[Result]:
    worker = Worker()
    try:
        return worker.call(job)
    finally:
        worker.retire()
