"""Reloading the server's guard file when the process receives SIGHUP.

This module does not import PyTorch, so the signal handler can be installed as soon as the command
starts.
"""

import gc
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import copy_context
from queue import SimpleQueue
from typing import Any

from protomask.errors import InputError, reason
from protomask.log import log


class Reloader:
    """A SIGHUP handler that makes a running server reload its guard from the guard's file.

    Signals are recorded from the moment this object is created, and are acted on while a
    `with reloader.reloading(...)` block is active. Create the object before first loading the
    guard, so that a SIGHUP during start-up is not lost.
    """

    def __init__(self) -> None:
        # Unlike an Event, this queue may be used in a signal handler.
        self._signals = SimpleQueue[None]()
        self._is_stopping = False
        if hasattr(signal, "SIGHUP"):  # Windows has none.
            # A SIGHUP that arrives during a load waits in the queue, and causes one more reload
            # afterwards.
            signal.signal(signal.SIGHUP, lambda *_: self._signals.put(None))

    @contextmanager
    def reloading(
        self, app: Any, open_guard: Callable[[], Any], make_app: Callable[[Any], Any]
    ) -> Iterator[None]:
        """A context manager that runs a thread to reload the guard of `app` on each SIGHUP.

        `open_guard` reads the guard's file, and `make_app` builds a warmed-up app from that guard.
        """
        arguments = self._follow_signals, app.state.server, open_guard, make_app
        thread = threading.Thread(target=copy_context().run, args=arguments)
        thread.start()
        try:
            yield
        finally:
            self._is_stopping = True
            self._signals.put(None)
            thread.join()

    def _follow_signals(
        self, server: Any, open_guard: Callable[[], Any], make_app: Callable[[Any], Any]
    ) -> None:
        while True:
            self._signals.get()
            while not self._signals.empty():
                self._signals.get()
            if self._is_stopping:
                return
            outcome = _reload(server, open_guard, make_app)
            # Free the old model now. It has reference cycles, and the command rarely collects
            # garbage.
            gc.collect()
            log(outcome)


def _reload(server: Any, open_guard: Callable[[], Any], make_app: Callable[[Any], Any]) -> str:
    """Read the guard file again, switch the server to it, and return a message for the log.

    If loading fails, or the guard is unchanged, the server keeps its current guard.
    """
    old_id = server.service.guard_id
    try:
        guard = open_guard()
        if guard.id == old_id:
            return f"Kept guard {old_id}: the file holds the same guard."
        service = make_app(guard).state.server.service
    # Whatever is wrong with the new guard, the old one must keep serving.
    except Exception as error:
        cause = str(error) if isinstance(error, InputError) else f"{reason(error)}."
        return f"Kept guard {old_id}, because the reload failed: {cause}"
    server.switch_to(service)
    return f"Reloaded: guard {service.guard_id} has replaced {old_id}."
