"""Tables and figures as plain text."""

import math
import textwrap
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from protomask.log import masked


def text_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> str:
    """The columns numbered in `left` are aligned left, and the others right."""
    table = Table(box=None, pad_edge=False, show_header=any(header))
    for number, title in enumerate(header):
        table.add_column(Text(masked(title)), justify="left" if number in left else "right")
    for row in rows:
        table.add_row(*(Text(masked(cell)) for cell in row))
    console = plain_console()
    with console.capture() as captured:
        console.print(table)
    return "\n".join(line.rstrip() for line in captured.get().splitlines())


def plain_console() -> Console:
    """With no colour, and wide enough to break no line."""
    return Console(width=10_000, color_system=None, force_jupyter=False)


def percent(share: float | None) -> str:
    return "-" if share is None or math.isnan(share) else f"{100 * share:.1f} %"


def interval_text(low: float, high: float) -> str:
    """Rounded outwards, so that it claims no more than is known."""
    return f"{math.floor(10 * low + 1e-6) / 10:.1f} to {math.ceil(10 * high - 1e-6) / 10:.1f}"


def wrapped(lines: Iterable[str]) -> str:
    """For a terminal of 80 columns."""
    wrapper = textwrap.TextWrapper(
        80, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(masked(line)) for line in lines)
