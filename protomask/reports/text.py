"""Tables and figures as plain text."""

import math
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import yaml
from tabulate import tabulate

from protomask.log import masked


def text_table(
    header: Sequence[str], rows: Iterable[Sequence[str]], left: Sequence[int] = (0,)
) -> str:
    """The columns numbered in `left` are aligned left, and the others right."""
    sides = ["left" if number in left else "right" for number in range(len(header))]
    cells = [list(map(masked, row)) for row in [header, *rows] if any(row)]
    return tabulate(
        cells, tablefmt="plain", colalign=sides, disable_numparse=True, preserve_whitespace=True
    )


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


def to_yaml(settings: Any) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)
