"""`protomask study`."""

from collections.abc import Sequence

from protomask.files import scratch_folder
from protomask_cli.parsing.options import ComparisonOptions, EngineOptions, ModelOptions, SetOptions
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
    model: ModelOptions,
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
    from protomask.jobs.setup import Setup
    from protomask.jobs.study import study
    from protomask_cli.trainer.evaluating import job_options, results_folder

    for flag, users in _STUDY_FLAGS.items():
        if {"all", *users}.isdisjoint(studies):
            recorded.unused(f"it concerns {' and '.join(users)}", flag)
    folder = results_folder(comparison.out, [ckpt or model.arch])
    options, out = job_options(data, model, engine, recorded, folder)
    known = options.pop("id")
    options["cache_dir"] = options["cache_dir"] or scratch_folder()  # the studies share one pass
    study(
        studies,
        Setup(ckpt, **options),
        out,
        id=known,
        detectors=detectors,
        odin=odin,
        percentiles=percentiles,
        clips=clips,
        val_id=val_id,
        val_ood=val_ood,
        ood=comparison.ood,
        near_ood=comparison.near_ood,
        skip=comparison.skip,
        bootstrap=comparison.bootstrap,
    )
