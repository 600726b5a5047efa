"""The command `protomask study`."""

from collections.abc import Sequence

from protomask.own_code import load_plugins
from protomask_cli.parsing.options import (
    ClassifierOptions,
    ComparisonOptions,
    EngineOptions,
    SetOptions,
)
from protomask_cli.parsing.parser import Settings

_STUDY_FLAGS = {
    "odin": ["compatibility"],
    "val_id": ["tune"],
    "val_ood": ["tune"],
    "percentiles": ["sweep", "tune"],
    "clips": ["sweep", "tune"],
}


def run(
    studies: Sequence[str] = (),
    *,
    ckpt: str | None = None,
    detectors: Sequence[str] = (),
    odin: bool = True,
    percentiles: Sequence[float] = tuple(range(0, 100, 10)),
    clips: Sequence[float] = (),
    val_id: str | None = None,
    val_ood: str | None = None,
    comparison: ComparisonOptions,
    data: SetOptions,
    model: ClassifierOptions,
    engine: EngineOptions,
    recorded: Settings,
) -> None:
    """Run the studies of the HIMPLoS paper on a trained classifier.

    HIMPLoS is an out-of-distribution (OOD) detector that clips and masks features,
    and smooths the logits. The studies are:

    ablation       Test clipping (ReAct), masking and smoothing, alone and together.
    compatibility  Combine HIMPLoS with MSP, Energy, ODIN and LINe.
    sweep          Vary the clipping threshold and the masking percentile.
    figures        Draw the paper's figures.
    tune           Choose the settings on validation data, never on the test sets.

    A dataset (SRC) is a folder, an archive, a table such as a CSV file, an .npz
    file, or a built-in name such as cifar100:train. `protomask data` lists those
    names.

    Args:
        studies: The studies to run, or `all`. You can give these directly after the command,
            without --studies.
        ckpt: The classifier, as a checkpoint file, a model folder or hf:OWNER/NAME.
        detectors: Further detectors to add to each table, such as your own.
        odin: Include ODIN, which is slow, in the compatibility study.
        percentiles: The masking percentiles (the setting p) to try in sweep and tune.
        clips: The clipping thresholds to try in the studies sweep and tune. By default, sweep tries
            several multiples of the clipping threshold that HIMPLoS normally uses, and tune tries
            only that threshold itself.
        val_id: The in-distribution validation dataset (SRC) for tune. The default is 20 percent of
            --train, up to 2,000 images.
        val_ood: The OOD validation dataset (SRC) for tune. The default is Gaussian noise.
    """
    from protomask.jobs.choices import Comparison, StudyChoice
    from protomask.jobs.study import study
    from protomask_cli import job_values

    for flag, users in _STUDY_FLAGS.items():
        if {"all", *users}.isdisjoint(studies):
            recorded.unused(f"it applies only to {' and '.join(users)}", flag)
    load_plugins(engine.plugin)
    out = job_values.results_folder(comparison.out, [ckpt or model.arch])
    study(
        studies=StudyChoice(studies, odin, percentiles, clips),
        model=job_values.model_of(ckpt, model),
        data=job_values.data_of(data),
        comparison=Comparison(
            detectors=detectors,
            settings=engine.settings,
            ood=comparison.ood,
            near_ood=comparison.near_ood,
            skip=comparison.skip,
            val_id=val_id,
            val_ood=val_ood,
            bootstrap=comparison.bootstrap,
        ),
        runtime=job_values.runtime_of(engine, recorded, out),
        out=out,
    )
