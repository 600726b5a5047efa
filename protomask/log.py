"""The lines that tell how a job goes. The commands print them; the library alone is silent."""

import re
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from protomask.errors import set_for_now

PRINTER: ContextVar[Callable[[str], Any] | None] = ContextVar("printer", default=None)


def printing(printer: Callable[[str], Any] | None) -> Any:
    """Within this block, `log` calls the `printer`. None leaves things as they are."""
    return set_for_now(PRINTER, printer or PRINTER.get())


def masked(text: str) -> str:
    """A user's name for a file or a set must not steer the terminal. Our own bold type passes."""
    return re.sub(r"(?!\x1b\[[014]m)[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def log(line: str) -> None:
    if printer := PRINTER.get():
        printer(masked(line))
