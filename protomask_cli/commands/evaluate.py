"""`protomask evaluate`."""

from collections.abc import Sequence

from protomask.own_code import load_plugins
from protomask_cli.parsing.options import (
    ClassifierOptions,
    ComparisonOptions,
    EngineOptions,
    SetOptions,
)
from protomask_cli.parsing.parser import Settings


def run(
    *,
    ckpt: Sequence[str] = (),
    detectors: Sequence[str] = ("paper",),
    reference: str | None = None,
    metrics: Sequence[str] = (),
    shifted: Sequence[str] = (),
    val_ood: str | None = None,
    val_id: str | None = None,
    comparison: ComparisonOptions,
    data: SetOptions,
    model: ClassifierOptions,
    engine: EngineOptions,
    recorded: Settings,
) -> None:
    """Compare OOD detectors on a checkpoint: a table, score files, TensorBoard and a report.

    A set (SRC) is a catalogue name (cifar100:train), a folder, an archive, a table or an .npz.

    Args:
        ckpt: a file, a timm or transformers folder, or hf:OWNER/NAME. With several, NAME=PATH names
            a model, and the checkpoints of one name are averaged as its seeds
        detectors: `paper`, `all` or [TITLE=]NAME[:SETTING=VALUE,...]; odin and rankfeat run only
            when named
        reference: the detector that others are set against; by default himplos, else the first
        metrics: the columns of results.csv that the tables show; by default fpr95 and auroc
        shifted: ID images under corruption, as [NAME=]SRC; they should be accepted
        val_ood: OOD images that choose among lists of settings, as in 'himplos:p=[30,60]'
        val_id: ID images for that choice; by default a fifth of --train, up to 2,000
    """
    from protomask.jobs.choices import Comparison
    from protomask.jobs.evaluate import PAPER
    from protomask.jobs.evaluate_several import evaluate_checkpoints, parse_checkpoint
    from protomask_cli import job_values

    load_plugins(engine.plugin)
    out = job_values.results_folder(comparison.out, ckpt or [model.arch])
    evaluate_checkpoints(
        checkpoints=[parse_checkpoint(entry) for entry in ckpt],
        model=job_values.model_of(None, model),
        data=job_values.data_of(data),
        comparison=Comparison(
            detectors=detectors if "detectors" in recorded.given else PAPER,
            settings=engine.settings,
            reference=reference,
            ood=comparison.ood,
            near_ood=comparison.near_ood,
            shifted=shifted,
            skip=comparison.skip,
            val_id=val_id,
            val_ood=val_ood,
            bootstrap=comparison.bootstrap,
            metrics=metrics,
        ),
        runtime=job_values.runtime_of(engine, recorded, out),
        invocation=job_values.invocation_of(recorded, model, engine),
        out=out,
    )
