"""Progress messages. The commands print them, and the library is silent by default."""

import re
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

from protomask.errors import set_for_now

PRINTER: ContextVar[Callable[[str], Any] | None] = ContextVar("printer", default=None)


def printing(printer: Callable[[str], Any] | None) -> Any:
    """Return a context manager that sends progress messages to the function `printer`.

    Inside it, `log(line)` calls `printer(line)`. If `printer` is None, the messages keep going
    wherever they went before.
    """
    return set_for_now(PRINTER, printer or PRINTER.get())


def masked(text: str) -> str:
    """Replace the control characters in `text` with `?`, so that it is safe to print.

    A file name in a message could otherwise send escape sequences to the terminal. Tabs, newlines
    and the escape codes for bold and underlined text are kept.
    """
    return re.sub(r"(?!\x1b\[[014]m)[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def log(line: str) -> None:
    if printer := PRINTER.get():
        printer(masked(line))
