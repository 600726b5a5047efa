"""`protomask calibrate`."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from protomask.errors import InputError, flag_of
from protomask.own_code import load_plugins, names_code
from protomask_cli.parsing.options import ClassifierOptions, EngineOptions, SetOptions
from protomask_cli.parsing.parser import Settings

_FITTING_FLAGS = (
    *("detector", "settings", "train", "train_limit", "benchmark"),
    *("classes", "prompt", "transform", "head", "weights"),
)


def run(
    *,
    ckpt: str | None = None,
    guard: str | None = None,
    detector: str = "consensus",
    tpr: float = 0.95,
    threshold: float | None = None,
    confidence: float | None = None,
    per_class: bool = False,
    groups: str | None = None,
    ood: Sequence[str] = (),
    unknown: Sequence[str] = (),
    all_good: bool = False,
    embed: bool = True,
    out: str | None = None,
    data: SetOptions,
    model: ClassifierOptions,
    engine: EngineOptions,
    recorded: Settings,
) -> None:
    """Make a guard file from a checkpoint and its data, or give a guard a new threshold.

    With --ckpt, the detector is fitted on --train. The threshold is set on --id, which holds images
    that training never saw.

    With --guard, nothing is fitted. The threshold is set on new images in --id, or from the guard's
    stored scores with --tpr or --threshold. What you do not give stays as the guard has it.

    Args:
        ckpt: the checkpoint; with --guard, the weights of a guard that holds only their hash
        guard: an existing guard, whose detector is kept
        detector: a name or NAME:SETTING=VALUE,...; for CLIP or SigLIP without --train, the
            default is max_logit
        tpr: the share of in-distribution images to accept
        threshold: a score to use as the threshold, in place of --tpr; it has no guarantee
        confidence: keep that guarantee with this probability, not only in expectation
        per_class: keep it within each predicted class
        groups: what marks images of the same object: a column, a pattern in names, or `similar`
        ood: OOD sets as [NAME=]SRC, to count what the threshold rejects; they never move it
        unknown: subfolders or classes of --id that should be rejected; they never move it either
        all_good: for a guard for defects, state that all subfolders of --id hold good parts
        embed: put the model's weights in the guard file, not only their fingerprint
        out: the guard file; by default beside the checkpoint
    """
    from protomask.guard.calibration import Target
    from protomask.guard.reading import read_header
    from protomask.jobs.calibrate import GuardChoice, make_guard_file
    from protomask.jobs.load import GuardSource
    from protomask.jobs.recalibrate import Changes, recalibrate_guard_file
    from protomask_cli import job_values

    def if_given(name: str) -> Any:
        return recorded[name] if name in recorded.given else None

    load_plugins(engine.plugin)
    if guard:
        _check_flags_for_guard(recorded)
    else:
        recorded.unused("it concerns a --guard for defects", "all_good")
    path = Path(out or _guard_beside(ckpt or "model")).expanduser()
    runtime = job_values.runtime_of(engine, recorded, path.parent)

    if guard:
        source = GuardSource(Path(guard).expanduser(), ckpt, model.arch, model.entry)
        changes = Changes(
            tpr=if_given("tpr"),
            confidence=confidence,
            per_class=if_given("per_class"),
            threshold=threshold,
            ood=ood,
            groups=groups,
            unknown=unknown,
            all_good=all_good,
            holds_weights=if_given("embed"),
        )
        recalibrate_guard_file(source, job_values.data_of(data), changes, runtime, path)
    else:
        choice = GuardChoice(
            detector=if_given("detector"),
            settings=engine.settings,
            has_shared_settings="settings" not in recorded.typed,
            target=Target(
                tpr if threshold is None else if_given("tpr"), confidence, per_class, threshold
            ),
            groups=groups,
            ood=ood,
            unknown=unknown,
            holds_weights=embed,
        )
        make_guard_file(
            job_values.model_of(ckpt, model), job_values.data_of(data), choice, runtime, path
        )
    if runtime.loop.is_main:
        _print_next_step(path, ckpt, model.arch, has_weights=bool(read_header(path)["model"]))


def _check_flags_for_guard(recorded: Settings) -> None:
    """Refuse flags that would ask for another fit, and insist on a name for the new guard."""
    for name in _FITTING_FLAGS:
        if name in recorded.typed:
            raise InputError(
                f"--guard keeps the guard's model and detector, so it takes no "
                f"{flag_of(name, None)}. To fit again, leave --guard out."
            )
    if not recorded["out"]:
        raise InputError("Name the new guard with --out. The earlier one is kept.")


def _print_next_step(path: Path, ckpt: str | None, arch: str | None, has_weights: bool) -> None:
    flags = ["--guard", str(path)]
    if not has_weights:
        flags += ["--ckpt", ckpt or ""]
    if arch and (names_code(arch) or not has_weights):
        flags += ["--arch", arch]
    print(f"Wrote {path}. Try: protomask predict {shlex.join(flags)} IMAGE")


def _guard_beside(ckpt: str) -> Path:
    """Return the default place of a checkpoint's guard."""
    if ckpt.startswith("hf:"):
        return Path(f"{Path(ckpt.partition('@')[0]).name}.guard")
    path = Path(ckpt).expanduser()
    return Path(f"{path.resolve()}.guard") if path.is_dir() else path.with_suffix(".guard")
