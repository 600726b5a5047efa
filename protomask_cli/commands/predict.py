"""The command `protomask predict`."""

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
    """Classify images with a guard, and report which of them are out-of-distribution.

    A guard is a classifier with an out-of-distribution (OOD) detector and a
    threshold, stored in one file. For each image, the command gives the predicted
    class, the score, the p-value, and whether the image is OOD. A higher score
    means that the image looks more in-distribution.

    For a large job, use --out. Such a job can be resumed, and can run on several
    devices with --trainer.devices.

    Args:
        images: Image files, and folders to search for images. You can give these directly after the
            command, without --images.
        json: Print one line of JSON per image, instead of a table.
        csv: Print CSV, instead of a table.
        report: An HTML file to write, with a thumbnail of each image. Unreadable files are then
            listed in the report, and do not stop the command.
        heatmaps: A folder in which to save each image, overlaid with a heatmap of its defects. This
            needs a guard from `protomask learn --defects`.
        only_rejected_maps: With --heatmaps, save only the images that the guard rejects.
        out: Write the results to this CSV file, with one row per image, instead of printing them.
        resume: Continue an interrupted run that had the same --out and the same guard.
        batch_size: The number of images per forward pass.
        device: The device to run on, such as cpu, cuda or cuda:1. auto uses a GPU if there is one.
        tuned: Use a copy of the model that is optimised for fast inference. The copy is first
            checked to give the same outputs as the original.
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
    """Choose the devices for prediction, and return `(Runtime, description of the devices)`.

    If the user gave both `--trainer.*` flags and an output file `out`, a Lightning Trainer chooses
    the devices. In all other cases, the model runs on `device`.
    """
    from protomask.engine.cache import cache_root
    from protomask.engine.runtime import Runtime
    from protomask.models import hardware

    # Lightning is slow to import, so it is avoided unless it is needed.
    if not (trainer and out):
        chosen = hardware.pick_device(device)
        return Runtime(device=chosen, cache_dir=cache_root()), hardware.devices_text(chosen)

    from protomask_cli.trainer_loop import TrainerLoop

    loop = TrainerLoop({"enable_progress_bar": False} | trainer, Path(out).parent)
    runtime = Runtime(device=loop.device, cache_dir=cache_root(), loop=loop)
    return runtime, hardware.devices_text(loop.device, loop.processes)
