"""The command `protomask calibrate`."""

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
    """Make a guard from a classifier and its data, or change a guard's threshold.

    A guard is a classifier with an out-of-distribution (OOD) detector and a
    threshold, stored in one file.

    To make a guard, give --ckpt. The detector is fitted on --train. The threshold
    is set on --id, which holds in-distribution images that were not used for
    training.

    To change a guard's threshold, give --guard and --out. The detector is not
    fitted again. Give new images with --id, or give --tpr or --threshold alone to
    reuse the guard's stored scores. Settings that you do not give keep the guard's
    values.

    A dataset (SRC) is a folder, an archive, a table such as a CSV file, an .npz
    file, or a built-in name such as cifar100:train. `protomask data` lists those
    names.

    Args:
        ckpt: The classifier, as a checkpoint file, a model folder or hf:OWNER/NAME. With --guard,
            it is needed only if the guard file does not include the weights.
        guard: An existing guard file whose threshold you want to change.
        detector: The OOD detector, as NAME or NAME:SETTING=VALUE,... If you give a CLIP or SigLIP
            model and no --train, max_logit replaces the usual default.
        tpr: The true positive rate to guarantee, which is the fraction of new in-distribution
            images that the guard accepts.
        threshold: Use this score as the threshold, instead of deriving one from --tpr. The fraction
            of accepted images is then not guaranteed.
        confidence: The required probability, such as 0.95, that the guard accepts at least the
            fraction --tpr. Without this flag, --tpr is reached on average over calibration sets.
        per_class: Set a threshold for each predicted class, so that --tpr holds within each class.
        groups: Tells which images show the same object. Give a column name if the dataset is a
            table, a regular expression for the file names, or `similar` to group images that look
            alike. The guarantee then counts objects instead of images.
        ood: OOD datasets, each as [NAME=]SRC. The command reports how much of each is rejected.
            They do not affect the threshold.
        unknown: Subfolders or classes of --id that the guard should reject. They are treated as
            OOD, and do not affect the threshold.
        all_good: With a --guard from `protomask learn --defects`, confirm that every subfolder of
            --id holds only parts without defects.
        embed: Include the model's weights in the guard file. With --no-embed, the file holds only
            their hash, and needs --ckpt whenever it is used.
        out: The guard file to write. By default, it is written next to the checkpoint.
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
        recorded.unused("it applies only to a defect-detection guard", "all_good")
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
    """Check the flags of `protomask calibrate --guard`, which changes only a guard's threshold.

    An error is raised if `--out` is missing, or if a flag would change the model or the detector.
    """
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
    """Return the default output path, which is the checkpoint's path with the suffix `.guard`.

    For a model from the Hugging Face hub, the file is in the current folder.
    """
    if ckpt.startswith("hf:"):
        return Path(f"{Path(ckpt.partition('@')[0]).name}.guard")
    path = Path(ckpt).expanduser()
    return Path(f"{path.resolve()}.guard") if path.is_dir() else path.with_suffix(".guard")
