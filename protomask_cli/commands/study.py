"""`protomask study`."""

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
    """The paper's studies of its method, from features that are extracted once.

    `ablation` has ReAct, masking and smoothing, alone and together; `compatibility` MSP, Energy,
    ODIN and LINe with the method; `sweep` the clip and masking percentile; `figures` the paper's
    images. `tune` chooses settings on validation data, never on the test sets.

    Args:
        studies: those to run, or `all`
        ckpt: the checkpoint
        detectors: more rows for each table, such as your own
        odin: in compatibility, include ODIN's slow rows
        percentiles: values of p, for sweep and tune
        clips: for sweep, by default multiples of the method's clip; in tune, by default it stays
        val_id: ID images for tune; by default a fifth of --train, up to 2,000
        val_ood: OOD images for tune; by default Gaussian noise
    """
    from protomask.jobs.choices import Comparison, StudyChoice
    from protomask.jobs.study import study
    from protomask_cli import job_values

    for flag, users in _STUDY_FLAGS.items():
        if {"all", *users}.isdisjoint(studies):
            recorded.unused(f"it concerns {' and '.join(users)}", flag)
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
