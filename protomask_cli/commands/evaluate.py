"""The command `protomask evaluate`."""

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
    """Compare out-of-distribution (OOD) detectors on a trained classifier.

    The command prints a table of metrics. It also writes the table, each image's
    scores, TensorBoard logs and an HTML report to the folder --out.

    A dataset (SRC) is a folder, an archive, a table such as a CSV file, an .npz
    file, or a built-in name such as cifar100:train. `protomask data` lists those
    names.

    Args:
        ckpt: The classifier, as a checkpoint file, a timm or transformers folder, or hf:OWNER/NAME.
            To compare several, give each as [NAME=]PATH. Checkpoints with the same NAME count as
            different seeds of one model, and their metrics are averaged.
        detectors: The detectors to compare, each as [TITLE=]NAME[:SETTING=VALUE,...]. `paper`
            selects those of the HIMPLoS paper, and `all` adds the others. The slow odin and
            rankfeat run only if you name them.
        reference: The detector that the others are compared with. The default is himplos if it is
            evaluated, and otherwise the first detector.
        metrics: The metrics to show in the tables, named like the columns of results.csv. The
            default is fpr95 and auroc.
        shifted: In-distribution datasets under covariate shift, such as blurred images, each as
            [NAME=]SRC. A good detector accepts these images.
        val_ood: An OOD validation dataset (SRC) for tuning a detector's settings. Give the
            candidate values in --detectors, as in 'himplos:p=[30,60]'. The value that does best on
            this dataset is then evaluated.
        val_id: The in-distribution validation dataset (SRC) for that tuning. The default is 20
            percent of --train, up to 2,000 images.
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
