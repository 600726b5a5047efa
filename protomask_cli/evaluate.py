"""Compare OOD detectors on a checkpoint: a table, score files, TensorBoard events and a report.

SRC is a catalogue name (svhn, cifar100:train), an image folder, an .npz or an image list.
"""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from protomask.errors import InputError, unknown
from protomask.files import write
from protomask_cli.options import BenchmarkOptions
from protomask_cli.parsing import option

if TYPE_CHECKING:
    from protomask.evaluation.results import Results


@dataclass
class Options(BenchmarkOptions):
    ckpt: list[str] = option([], "the checkpoint; several give a mean and a spread", "FILE ...")
    detectors: list[str] = option(
        ["paper"],
        "names, NAME:SETTING=VALUE,..., `paper` or `all`; odin runs only when named",
        "NAME ...",
    )
    reference: str | None = option(
        None, "the detector that others are set against; by default himplos, else the first", "NAME"
    )


def run(options: Options) -> None:
    from protomask.evaluation.outputs import OUTPUTS, default_folder, replacing
    from protomask.evaluation.results import over_checkpoints, to_csv
    from protomask.files import check_file
    from protomask.reports.tables import Table

    if not options.detectors:
        raise InputError("--detectors is empty.")
    for ckpt in options.ckpt:
        check_file(Path(ckpt).expanduser(), "checkpoint")
    if len(options.ckpt) < 2:
        _evaluate(options)
        return
    folder = default_folder(options.ckpt[0], options)
    outcomes = [
        _evaluate(replace(options, ckpt=[ckpt], out=str(folder / f"checkpoint{number}")))
        for number, ckpt in enumerate(options.ckpt, start=1)
    ]
    if runs := [results for results in outcomes if results]:
        table = Table.of(rows := over_checkpoints(runs), runs[0].title)
        with replacing(folder, [*OUTPUTS, "settings.yaml"]) as staging:
            write(staging / "results.csv", to_csv(rows))
            table.save(staging)
        table.print(f"FPR95 / AUROC in %: mean and standard deviation over {len(runs)} checkpoints")


def _evaluate(options: Options) -> "Results | None":
    """The results, in the one process that writes them."""
    from protomask.data.sets import open_sets, results_of
    from protomask.detectors.specs import expand
    from protomask.detectors.statistics import KINDS
    from protomask.evaluation.evaluator import Scorer
    from protomask.evaluation.outputs import default_folder, save_evaluation

    ckpt = options.ckpt[0] if options.ckpt else None
    scorer = Scorer(ckpt, options)
    labels, optional = expand(options.detectors)
    usual = "himplos" if "himplos" in labels else labels[0]
    reference = expand([options.reference])[0][0] if options.reference else usual
    if reference not in labels:
        raise unknown("reference among this run's detectors,", reference, labels)
    detectors = scorer.detectors(labels)
    needs_train = any(KINDS & set(detector.needs) for detector in detectors.values())
    sets = open_sets(options, scorer, needs_train)
    folder = default_folder(ckpt, options)

    module = scorer.score(detectors, sets.train, sets.tests, optional - {reference})
    if not scorer.trainer.is_global_zero:
        return None
    scorer.say_settings(module)
    if scorer.trainer.world_size == 1:
        total = sum(map(len, sets.tests.values())) + len(module.fitted_on)
        print(
            f"Features: {module.extracted:,} extracted, {total - module.extracted:,} from the cache"
        )
    results = results_of(module, sets, options)
    save_evaluation(folder, results, reference, scorer, module, sets)
    return results
