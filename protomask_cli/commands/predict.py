"""`protomask predict`."""

import sys
from collections.abc import Sequence
from functools import partial

from jsonargparse.typing import PositiveInt

from protomask.errors import InputError
from protomask.log import PRINTER
from protomask_cli.parsing.options import DecodingOptions, GuardOptions


def run(
    images: Sequence[str] = (),
    *,
    json: bool = False,
    csv: bool = False,
    report: str | None = None,
    batch_size: PositiveInt = 64,
    device: str = "auto",
    tuned: bool = True,
    source: GuardOptions,
    decoding: DecodingOptions,
) -> None:
    """Give the class, score, p-value and verdict of each image in files and folders of any size.

    Args:
        images: images, and folders to search
        json: print JSON lines
        csv: print CSV
        report: an HTML file to write, with thumbnails; it lists unreadable files and goes on
        batch_size: images a pass
        device: cpu, cuda, cuda:1, ...; auto takes the GPU if there is one
        tuned: run a faster form of the model, once it has given the same answer
    """
    from protomask.engine.cache import cache_root
    from protomask.models import hardware
    from protomask.reports.verdicts import csv_lines, json_lines, table_lines

    if not images:
        raise InputError("Give at least one image or folder.")
    if json and csv:
        raise InputError("Choose one of --json and --csv.")
    chosen = hardware.pick_device(device)
    PRINTER.set(partial(print, file=sys.stderr))  # the output holds only verdicts
    guard = source.open().to(chosen)
    rows = guard.predict(
        images,
        report=report,
        batch_size=batch_size,
        tuned=tuned,
        cache_dir=cache_root(),
        **vars(decoding),
    )
    print(f"Device: {hardware.devices_text(chosen)}", file=sys.stderr)
    if json:
        lines = json_lines(rows)
    elif csv:
        lines = csv_lines(rows)
    else:
        lines = table_lines(rows, guard.classes or ())
    for line in lines:
        print(line, flush=True)
    if report:
        print(f"Wrote {report}", file=sys.stderr)
