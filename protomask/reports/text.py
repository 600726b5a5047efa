"""Formatting tables and numbers as plain text."""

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
    """Return a plain-text table. Columns with an index in `left` align left, and the rest right."""
    sides = ["left" if number in left else "right" for number in range(len(header))]
    cells = [list(map(masked, row)) for row in [header, *rows] if any(row)]
    return tabulate(
        cells, tablefmt="plain", colalign=sides, disable_numparse=True, preserve_whitespace=True
    )


def percent(share: float | None) -> str:
    return "-" if share is None or math.isnan(share) else f"{100 * share:.1f} %"


def plural(count: int, noun: str) -> str:
    """Return a number with its noun, as in "1 image" or "2 images"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def interval_text(low: float, high: float) -> str:
    """Format an interval as "LOW to HIGH", with both ends rounded outwards to one decimal."""
    return f"{math.floor(10 * low + 1e-6) / 10:.1f} to {math.ceil(10 * high - 1e-6) / 10:.1f}"


def wrapped(lines: Iterable[str]) -> str:
    """Join the lines into one text, and wrap each to 80 columns with a hanging indent."""
    wrapper = textwrap.TextWrapper(
        80, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(masked(line)) for line in lines)


def to_yaml(settings: Any) -> str:
    return yaml.safe_dump(settings, sort_keys=False, allow_unicode=True, default_flow_style=None)
