"""`protomask predict`."""

import sys
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from jsonargparse.typing import PositiveInt

from protomask.errors import InputError
from protomask.log import PRINTER, log
from protomask_cli.parsing.options import DecodingOptions, GuardOptions, TrainerOptions


def run(
    images: Sequence[str] = (),
    *,
    json: bool = False,
    csv: bool = False,
    report: str | None = None,
    heatmaps: str | None = None,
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
        out: a CSV file to write, with one row for each file
        resume: keep what a stopped run with this --out and this guard has done
        batch_size: images a pass
        device: cpu, cuda, cuda:1, ...; auto takes the GPU if there is one
        tuned: run a faster form of the model, once it has given the same answer
    """
    from protomask.engine.cache import cache_root
    from protomask.models import hardware
    from protomask.reports.verdicts import csv_lines, json_lines, table_lines

    if not images:
        raise InputError("Give at least one image or folder.")
    if json + csv + bool(out) > 1 or (out and (report or heatmaps)):
        raise InputError(
            "Choose one of --json, --csv and --out; --out takes no --report or --heatmaps."
        )
    if (resume or spread.trainer) and not out:
        raise InputError("--resume and --trainer settings need --out.")
    if spread.trainer and device != "auto":
        raise InputError(
            "With --trainer settings, give --trainer.accelerator in place of --device."
        )
    chosen, count = hardware.pick_device(device), 1
    PRINTER.set(partial(print, file=sys.stderr))  # the output holds only verdicts
    guard = source.open()
    if out and spread.trainer:
        from protomask_cli.trainer.evaluating import inference_trainer
        from protomask_cli.trainer.predicting import predict_under

        trainer = inference_trainer(
            {"enable_progress_bar": False} | spread.trainer, Path(out).parent
        )
        guard.batch_loop = partial(predict_under, trainer)
        chosen, count = trainer.strategy.root_device, trainer.world_size
    guard.to(chosen)
    options = {
        "batch_size": batch_size,
        "tuned": tuned,
        "cache_dir": cache_root(),
        **vars(decoding),
    }
    if out:
        log(f"Device: {hardware.devices_text(chosen, count)}")
        guard.predict_to_csv(images, out, resume=resume, **options)
        return
    rows = guard.predict(images, report=report, heatmaps=heatmaps, **options)
    log(f"Device: {hardware.devices_text(chosen)}")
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
