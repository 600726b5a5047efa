"""`protomask calibrate`."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from protomask.files import companion, output_file
from protomask.own_code import names_code
from protomask_cli.parsing.options import EngineOptions, ModelOptions, SetOptions
from protomask_cli.parsing.parser import Settings


def run(
    *,
    ckpt: str | None = None,
    detector: str = "consensus",
    tpr: float = 0.95,
    confidence: float | None = None,
    per_class: bool = False,
    groups: str | None = None,
    ood: Sequence[str] = (),
    embed: bool = True,
    out: str | None = None,
    data: SetOptions,
    model: ModelOptions,
    engine: EngineOptions,
    recorded: Settings,
) -> None:
    """Turn a checkpoint and its data into one guard file: weights, detector and threshold.

    The detector is fitted on --train, and the threshold set on --id, which training never saw.

    Args:
        ckpt: the checkpoint
        detector: a name or NAME:SETTING=VALUE,...
        tpr: the share of in-distribution images to accept
        confidence: keep that guarantee with this probability, not only in expectation
        per_class: keep it within each predicted class
        groups: what marks images of the same object: a column, a pattern in names, or `similar`
        ood: OOD sets as [NAME=]SRC, to count what the threshold rejects; they never move it
        embed: put the model's weights in the guard file, not only their fingerprint
        out: the guard file; by default beside the checkpoint
    """
    from protomask.jobs.fit import make_guard
    from protomask.jobs.setup import Setup
    from protomask.outputs.folders import check_replaceable, replacing
    from protomask_cli.trainer.evaluating import job_options

    path = output_file(out or _guard_beside(ckpt or "model"), "guard")
    is_placeholder = path.exists() and path.stat().st_size == 0  # such as `mktemp` leaves
    check_replaceable(path.parent, [companion(path).name if is_placeholder else path.name])
    options, folder = job_options(data, model, engine, recorded, path.parent)
    held_out, named = options.pop("id"), detector if "detector" in recorded.given else None
    guard = make_guard(
        Setup(ckpt, **options), named, held_out, ood, tpr, confidence, per_class, groups
    )
    if folder is None:  # another process writes
        return
    with replacing(folder) as staging:
        guard.save(staging / path.name, weights=embed)
        if is_placeholder:
            path.unlink()
    flags = ["--guard", str(path)]
    if not embed:
        flags += ["--ckpt", ckpt or ""]
    if model.arch and (names_code(model.arch) or not embed):
        flags += ["--arch", model.arch]
    print(f"Wrote {path}. Try: protomask predict {shlex.join(flags)} IMAGE")


def _guard_beside(ckpt: str) -> Path:
    if ckpt.startswith("hf:"):
        return Path(f"{Path(ckpt.partition('@')[0]).name}.guard")
    path = Path(ckpt).expanduser()
    return Path(f"{path.resolve()}.guard") if path.is_dir() else path.with_suffix(".guard")
