"""Running the experiments of the HIMPLoS paper, which all share one extraction of features."""

from dataclasses import replace
from typing import Any

from protomask.data.outliers import Noise
from protomask.data.sets import Selection, Sets
from protomask.engine.backbone import Backbone
from protomask.engine.classes import aligned
from protomask.engine.runtime import Runtime
from protomask.errors import InputError, option, unknown
from protomask.evaluation.bootstrap import check_resamples
from protomask.evaluation.studies import figures, tables, tune
from protomask.evaluation.studies.context import OUTPUTS, Context
from protomask.evaluation.tuning import VALIDATION_IMAGES, refuse_grids_on_test_sets
from protomask.files import PathName, locked_folder
from protomask.jobs.choices import Comparison, DataChoice, ModelChoice, StudyChoice
from protomask.jobs.setup import Setup
from protomask.log import log
from protomask.outputs.folders import check_replaceable

STUDIES = ("tune", "ablation", "compatibility", "sweep", "figures")


def study(
    studies: StudyChoice,
    model: ModelChoice,
    data: DataChoice,
    comparison: Comparison,
    runtime: Runtime,
    out: PathName,
) -> None:
    """Run the chosen experiments of the HIMPLoS paper, and write each to a subfolder of `out`."""
    names = _checked_names(studies, comparison)
    # Through the cache, all studies share one pass of the backbone.
    setup = Setup(model, data, runtime.with_some_cache(), comparison.settings)

    with locked_folder(out if runtime.loop.is_main else None) as top:
        folders = {name: top / name if top else None for name in names}
        for name, folder in folders.items():
            check_replaceable(folder, tune.OUTPUTS if name == "tune" else OUTPUTS)

        sets = setup.open_sets(comparison, needs_tests=names != ["tune"])
        backbone, sets = setup.start_comparison(sets)
        for name, folder in folders.items():
            its_sets = sets
            if name == "sweep" and sets.follows_openood:
                its_sets = _validation_sets(setup.selection, backbone, sets)
            elif name != "tune":
                _refuse_grids(setup, comparison)
            context = Context(
                backbone,
                its_sets,
                folder,
                setup.choose,
                comparison.detectors,
                comparison.bootstrap,
                data.seed,
            )
            _run_study(name, context, studies, comparison, setup.selection)
            log(f"Wrote {folder}")


def _validation_sets(selection: Selection, backbone: Backbone, sets: Sets) -> Sets:
    """Return `sets` with the benchmark's validation sets in place of its test sets.

    OpenOOD's protocol forbids sweeping a detector's settings on the test sets.
    """
    known = aligned(backbone, selection.validation(None, "val_id"))
    novel: Any = selection.validation(None, "val_ood")
    log(f"Sweeping on OpenOOD's validation sets: {novel.origin} against {known.origin}")
    tests = {"id": known, "validation": novel}
    return replace(sets, tests=tests, groups={"average": ["validation"]}, notes={})


def _refuse_grids(setup: Setup, comparison: Comparison) -> None:
    """Raise an error if the study follows OpenOOD's protocol and includes a grid search.

    A grid search is a detector setting with several values, as in `himplos:p=[30,60]`. The protocol
    forbids running one on the test sets.
    """
    if setup.selection.follows_openood:
        refuse_grids_on_test_sets(setup.choose(["all", "odin", *comparison.detectors]).grids)


def _checked_names(studies: StudyChoice, comparison: Comparison) -> list[str]:
    """Return the names of the experiments that the user chose, in the order in which they run.

    Raise an error if a name is unknown, or if an option for the experiments is invalid.
    """
    misspelt = sorted(set(studies.names) - {*STUDIES, "all"})
    if misspelt:
        raise unknown("study", misspelt[0], STUDIES)
    names = [name for name in STUDIES if name in studies.names or "all" in studies.names]
    if not names:
        raise InputError(f"Name a study: {', '.join(STUDIES)} or all.")
    if comparison.detectors and names == ["tune"]:
        raise InputError(
            f"tune chooses the settings of himplos alone. Leave {option('detectors')} out."
        )
    check_resamples(comparison.bootstrap)
    if not studies.percentiles:
        raise InputError(f"{option('percentiles')} is empty.")
    return names


def _run_study(
    name: str, context: Context, studies: StudyChoice, comparison: Comparison, selection: Selection
) -> None:
    if name == "tune":
        noise = Noise.of(selection.limit or VALIDATION_IMAGES, selection.seed)
        known = selection.validation(comparison.val_id, "val_id")
        novel = selection.validation(comparison.val_ood, "val_ood") or noise
        tune.tune(context, known, novel, studies.percentiles, studies.clips)
    elif name == "ablation":
        tables.ablation(context)
    elif name == "compatibility":
        tables.compatibility(context, studies.odin)
    elif name == "sweep":
        tables.sweep(context, studies.percentiles, studies.clips)
    else:
        figures.figures(context)
