"""`protomask calibrate`."""

import shlex
from collections.abc import Sequence
from pathlib import Path

from protomask.own_code import load_plugins, names_code
from protomask_cli.parsing.options import ClassifierOptions, EngineOptions, SetOptions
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
    model: ClassifierOptions,
    engine: EngineOptions,
    recorded: Settings,
) -> None:
    """Turn a checkpoint and its data into one guard file: weights, detector and threshold.

    The detector is fitted on --train, and the threshold set on --id, which training never saw.

    Args:
        ckpt: the checkpoint
        detector: a name or NAME:SETTING=VALUE,...; for CLIP or SigLIP without --train, the
            default is max_logit
        tpr: the share of in-distribution images to accept
        confidence: keep that guarantee with this probability, not only in expectation
        per_class: keep it within each predicted class
        groups: what marks images of the same object: a column, a pattern in names, or `similar`
        ood: OOD sets as [NAME=]SRC, to count what the threshold rejects; they never move it
        embed: put the model's weights in the guard file, not only their fingerprint
        out: the guard file; by default beside the checkpoint
    """
    from protomask.guard.calibration import Target
    from protomask.jobs.calibrate import GuardChoice, make_guard_file
    from protomask_cli import job_values

    load_plugins(engine.plugin)
    path = Path(out or _guard_beside(ckpt or "model")).expanduser()
    choice = GuardChoice(
        detector=detector if "detector" in recorded.given else None,
        settings=engine.settings,
        has_shared_settings="settings" not in recorded.typed,
        target=Target(tpr, confidence, per_class),
        groups=groups,
        ood=ood,
        holds_weights=embed,
    )
    runtime = job_values.runtime_of(engine, recorded, path.parent)
    make_guard_file(
        job_values.model_of(ckpt, model), job_values.data_of(data), choice, runtime, path
    )
    if not runtime.loop.is_main:
        return

    flags = ["--guard", str(path)]
    if not embed:
        flags += ["--ckpt", ckpt or ""]
    if model.arch and (names_code(model.arch) or not embed):
        flags += ["--arch", model.arch]
    print(f"Wrote {path}. Try: protomask predict {shlex.join(flags)} IMAGE")


def _guard_beside(ckpt: str) -> Path:
    """Return the default place of a checkpoint's guard."""
    if ckpt.startswith("hf:"):
        return Path(f"{Path(ckpt.partition('@')[0]).name}.guard")
    path = Path(ckpt).expanduser()
    return Path(f"{path.resolve()}.guard") if path.is_dir() else path.with_suffix(".guard")
