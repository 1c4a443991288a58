"""Running a command's coroutine until it ends or is told to stop."""

import asyncio
import gc
import signal
import sys
from collections.abc import Coroutine
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import Any, TypeVar

from flyprac_net.counters import Counters

Result = TypeVar("Result")

# A worker thread may keep the interpreter this long. Python's own 5 ms would make pacing lumpy.
SWITCH_INTERVAL = 0.001


def run(main: Coroutine[Any, Any, Result]) -> Result:
    """Like `asyncio.run`. SIGTERM and Ctrl-C cancel `main`, let it tidy up, then raise KeyboardInterrupt."""
    sys.setswitchinterval(SWITCH_INTERVAL)
    gc.freeze()  # What was imported stays, so collections need not walk it.
    with asyncio.Runner() as runner:
        loop = runner.get_loop()
        task = loop.create_task(main)
        with suppress(NotImplementedError):  # Windows, where Ctrl-C raises by itself.
            for number in (signal.SIGINT, signal.SIGTERM):
                loop.add_signal_handler(number, task.cancel)
        try:
            return loop.run_until_complete(task)
        except asyncio.CancelledError:
            raise KeyboardInterrupt from None


def metrics_server(address: str | None, role: str, counters: Counters) -> AbstractContextManager[str | None]:
    """Serves metrics, if asked to, and gives their real address."""
    if address is None:
        return nullcontext()
    from flyprac_daemons.metrics import serve_metrics

    return serve_metrics(address, role, counters)
