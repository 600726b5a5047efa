"""`protomask predict`."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jsonargparse.typing import PositiveInt

from protomask.errors import InputError
from protomask.log import PRINTER, log
from protomask_cli.parsing.options import DecodingOptions, GuardOptions, TrainerOptions

if TYPE_CHECKING:
    from protomask.engine.runtime import Runtime


def run(
    images: Sequence[str] = (),
    *,
    json: bool = False,
    csv: bool = False,
    report: str | None = None,
    heatmaps: str | None = None,
    only_rejected_maps: bool = False,
    out: str | None = None,
    resume: bool = False,
    batch_size: PositiveInt = 64,
    device: str = "auto",
    tuned: bool = True,
    spread: TrainerOptions,
    source: GuardOptions,
    decoding: DecodingOptions,
) -> None:
    """Give the class, score, p-value and verdict of each image in files and folders of any size.

    Args:
        images: images, and folders to search
        json: print JSON lines
        csv: print CSV
        report: an HTML file to write, with thumbnails; it lists unreadable files and goes on
        heatmaps: with a guard for defects, a folder to write each image in, under its map
        only_rejected_maps: write only the rejected images to that folder
        out: a CSV file to write, with one row for each file
        resume: keep what a stopped run with this --out and this guard has done
        batch_size: images a pass
        device: cpu, cuda, cuda:1, ...; auto takes the GPU if there is one
        tuned: run a faster form of the model, once it has given the same answer
    """
    from protomask.jobs.load import open_guard
    from protomask.reports.verdicts import csv_lines, json_lines, table_lines

    if not images:
        raise InputError("Give at least one image or folder.")
    if json + csv + bool(out) > 1 or (out and report):
        raise InputError("Choose one of --json, --csv and --out; --out takes no --report.")
    if (resume or spread.trainer) and not out:
        raise InputError("--resume and --trainer settings need --out.")
    if spread.trainer and device != "auto":
        raise InputError(
            "With --trainer settings, give --trainer.accelerator in place of --device."
        )

    PRINTER.set(partial(print, file=sys.stderr))  # The standard output holds only verdicts.
    runtime, devices = _runtime(device, spread.trainer, out)
    guard = open_guard(source.guard_source(), runtime)
    options = {"batch_size": batch_size, "tuned": tuned, **vars(decoding)}
    options |= {"heatmaps": heatmaps, "only_rejected_maps": only_rejected_maps}
    if out:
        log(f"Device: {devices}")
        guard.predict_to_csv(images, out, resume=resume, **options)
        return

    rows = guard.predict(images, report=report, **options)
    log(f"Device: {devices}")
    if json:
        lines = json_lines(rows)
    elif csv:
        lines = csv_lines(rows)
    else:
        lines = table_lines(rows, guard.classes or ())
    for line in lines:
        print(line, flush=True)
    for written in filter(None, (report, heatmaps)):
        print(f"Wrote {written}", file=sys.stderr)


def _runtime(device: str, trainer: dict[str, Any], out: str | None) -> tuple["Runtime", str]:
    """Return the runtime, and the words that name its devices. Only `trainer` needs Lightning."""
    from protomask.engine.cache import cache_root
    from protomask.engine.runtime import Runtime
    from protomask.models import hardware

    if not (trainer and out):
        chosen = hardware.pick_device(device)
        return Runtime(device=chosen, cache_dir=cache_root()), hardware.devices_text(chosen)

    from protomask_cli.trainer_loop import TrainerLoop

    loop = TrainerLoop({"enable_progress_bar": False} | trainer, Path(out).parent)
    runtime = Runtime(device=loop.device, cache_dir=cache_root(), loop=loop)
    return runtime, hardware.devices_text(loop.device, loop.processes)
