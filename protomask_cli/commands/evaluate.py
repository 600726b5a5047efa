"""`protomask evaluate`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from protomask_cli.parsing.options import ComparisonOptions, EngineOptions, ModelOptions, SetOptions
from protomask_cli.parsing.parser import Settings


def run(
    *,
    ckpt: Sequence[str] = (),
    detectors: Sequence[str] = ("paper",),
    reference: str | None = None,
    shifted: Sequence[str] = (),
    val_ood: str | None = None,
    val_id: str | None = None,
    comparison: ComparisonOptions,
    data: SetOptions,
    model: ModelOptions,
    engine: EngineOptions,
    recorded: Settings,
) -> None:
    """Compare OOD detectors on a checkpoint: a table, score files, TensorBoard and a report.

    A set (SRC) is a catalogue name (cifar100:train), a folder, an archive, a table or an .npz.

    Args:
        ckpt: a file, a timm or transformers folder, or hf:OWNER/NAME. With several, NAME=PATH names
            a model, and the checkpoints of one name are averaged as its seeds
        detectors: `paper`, `all` or [TITLE=]NAME[:SETTING=VALUE,...]; odin runs only when named
        reference: the detector that others are set against; by default himplos, else the first
        shifted: ID images under corruption, as [NAME=]SRC; they should be accepted
        val_ood: OOD images that choose among lists of settings, as in 'himplos:p=[30,60]'
        val_id: ID images for that choice; by default a fifth of --train, up to 2,000
    """
    from protomask.jobs.evaluate import PAPER, evaluate
    from protomask.jobs.evaluate_several import evaluate_several, parse_checkpoint
    from protomask_cli.trainer.evaluating import job_options, results_folder

    checkpoints = [parse_checkpoint(entry) for entry in ckpt]
    folder = results_folder(comparison.out, ckpt or [model.arch])
    if len(checkpoints) == 1:
        recorded["ckpt"] = [checkpoints[0].source]  # The command that makes a guard takes no name.
    options, out = job_options(data, model, engine, recorded, folder)
    options |= vars(comparison) | {
        "detectors": detectors if "detectors" in recorded.given else PAPER
    }
    evaluate_one: Any = partial(
        evaluate, reference=reference, shifted=shifted, val_ood=val_ood, val_id=val_id, **options
    )
    if len(ckpt) > 1:
        evaluate_several(evaluate_one, checkpoints, out)
    else:
        evaluate_one(checkpoints[0].source if checkpoints else None, out=out)
