"""The paper's studies of its method, from features that are extracted once."""

from collections.abc import Collection, Sequence
from typing import Any

from protomask.data.outliers import Noise
from protomask.errors import InputError, option, unknown
from protomask.evaluation.bootstrap import check_resamples
from protomask.evaluation.studies import figures, tables, tune
from protomask.evaluation.studies.context import OUTPUTS, Context
from protomask.evaluation.tuning import VALIDATION_IMAGES
from protomask.files import PathName, locked_folder
from protomask.jobs.setup import Setup
from protomask.log import log
from protomask.outputs.folders import check_replaceable

STUDIES = ("tune", "ablation", "compatibility", "sweep", "figures")


def study(
    studies: Collection[str],
    setup: Setup,
    out: PathName | None,
    *,
    id: Any = None,
    ood: Any = None,
    near_ood: Any = None,
    skip: Collection[str] = (),
    detectors: Sequence[str] = (),
    odin: bool = True,
    percentiles: Sequence[float] = tuple(range(0, 100, 10)),
    clips: Sequence[float] = (),
    val_id: str | None = None,
    val_ood: str | None = None,
    bootstrap: int = 1000,
) -> None:
    """Write each of the `studies` to its folder under `out`.

    The arguments are the flags of `protomask study`.
    """
    for name in set(studies) - {*STUDIES, "all"}:
        raise unknown("study", name, STUDIES)
    chosen = [name for name in STUDIES if name in studies or "all" in studies]
    if not chosen:
        raise InputError(f"Name a study: {', '.join(STUDIES)} or all.")
    if detectors and chosen == ["tune"]:
        raise InputError(
            f"tune chooses the settings of himplos alone. Leave {option('detectors')} out."
        )
    check_resamples(bootstrap)
    if not percentiles:
        raise InputError(f"{option('percentiles')} is empty.")
    with locked_folder(out) as top:
        for name in chosen:
            check_replaceable(top and top / name, tune.OUTPUTS if name == "tune" else OUTPUTS)
        sets = setup.open_sets(id, ood, near_ood, skip, needs_tests=chosen != ["tune"])
        backbone, sets = setup.start_comparison(sets)
        selection, loop = setup.selection, setup.command.loop
        for name in chosen:
            folder = top and top / name
            context = Context(
                backbone, sets, folder, loop, setup.choose, detectors, bootstrap, selection.seed
            )
            if name == "tune":
                noise = Noise.of(selection.limit or VALIDATION_IMAGES, selection.seed)
                known, novel = selection.validation(val_id), selection.validation(val_ood)
                tune.tune(context, known, novel or noise, percentiles, clips)
            elif name == "ablation":
                tables.ablation(context)
            elif name == "compatibility":
                tables.compatibility(context, odin)
            elif name == "sweep":
                tables.sweep(context, percentiles, clips)
            else:
                figures.figures(context)
            log(f"Wrote {folder}")
