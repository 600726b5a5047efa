"""The lines that tell how a job goes. The commands print them; the library alone is silent."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from protomask.errors import set_for_now

PRINTER: ContextVar[Callable[[str], Any] | None] = ContextVar("printer", default=None)


def printing(printer: Callable[[str], Any] | None) -> Any:
    """Within this block, `log` calls the `printer`. None leaves things as they are."""
    return set_for_now(PRINTER, printer or PRINTER.get())


def log(line: str) -> None:
    if printer := PRINTER.get():
        printer(line)
