"""Loading a server's guard again on SIGHUP.

This module does not import PyTorch, so the signal can be caught from the start of the command.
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
    """Notes each SIGHUP from now on, and acts on them while `reloading` is in effect.

    All signals that come during start-up, or during a reload, lead to one further reload. So the
    server always ends up with the file as it was at the last signal.
    """

    def __init__(self) -> None:
        # Unlike an Event, this queue may be used in a signal handler.
        self._signals = SimpleQueue[None]()
        self._is_stopping = False
        if hasattr(signal, "SIGHUP"):  # Windows has none.
            signal.signal(signal.SIGHUP, lambda *_: self._signals.put(None))

    @contextmanager
    def reloading(
        self, app: Any, open_guard: Callable[[], Any], make_app: Callable[[Any], Any]
    ) -> Iterator[None]:
        """Reload the guard of `app` in a thread of its own, until the block ends.

        `open_guard` reads the guard's file, and `make_app` builds a warm app from that guard.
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
            gc.collect()  # A model has reference cycles, and the command collects only rarely.
            log(outcome)


def _reload(server: Any, open_guard: Callable[[], Any], make_app: Callable[[Any], Any]) -> str:
    """Swap in the guard that the file now holds, and return a line that says what happened."""
    old_id = server.service.guard_id
    try:
        guard = open_guard()
        if guard.id == old_id:
            return f"Kept guard {old_id}: the file holds the same guard."
        service = make_app(guard).state.server.service
    except Exception as error:  # Whatever is wrong with the new guard, the old one must go on.
        cause = str(error) if isinstance(error, InputError) else f"{reason(error)}."
        return f"Kept guard {old_id}, because the reload failed: {cause}"
    server.switch_to(service)
    return f"Reloaded: guard {service.guard_id} has replaced {old_id}."
