"""The paper's studies of its method, from features that are extracted once.

ablation: ReAct, masking and smoothing, alone and together. compatibility: MSP, Energy, ODIN and
LINe with the method. sweep: clip and masking percentile, beside LINe. figures: the paper's
pictures. tune: choose settings on validation data, never on the test sets.
"""

import tempfile
from dataclasses import dataclass, replace
from typing import Literal

from protomask.errors import InputError
from protomask_cli.options import BenchmarkOptions
from protomask_cli.parsing import option

Name = Literal["ablation", "compatibility", "sweep", "figures", "tune", "all"]


@dataclass
class Options(BenchmarkOptions):
    studies: list[Name] = option(
        [], "ablation, compatibility, sweep, figures, tune or all", "STUDY ...", positional=True
    )
    ckpt: str | None = option(None, "the checkpoint", "FILE")
    detectors: list[str] = option([], "more rows for each table, such as your own", "NAME ...")
    odin: bool = option(True, "compatibility: leave out ODIN's slow rows")
    percentiles: list[float] = option(
        list(range(0, 100, 10)), "sweep and tune: values of p", "X ..."
    )
    clips: list[float] = option(
        [], "sweep: by default multiples of the method's clip; tune: by default it stays", "X ..."
    )
    val_id: str | None = option(None, "tune: ID images; by default 2,000 of --train", "SRC")
    val_ood: str | None = option(None, "tune: OOD images; by default Gaussian noise", "SRC")


def run(options: Options) -> None:
    from protomask.data.sets import open_sets
    from protomask.evaluation.evaluator import Scorer
    from protomask.evaluation.outputs import default_folder
    from protomask.evaluation.studies import STUDIES
    from protomask.evaluation.studies.context import Context

    if not options.studies:
        raise InputError(f"Name a study: {', '.join(STUDIES)} or all.")
    if not options.percentiles:
        raise InputError("--percentiles is empty.")
    chosen = [name for name in STUDIES if name in options.studies or "all" in options.studies]
    with tempfile.TemporaryDirectory() as scratch:
        if not options.cache:  # the studies still share one extraction
            options = replace(options, cache=True, cache_dir=scratch)
        scorer = Scorer(options.ckpt, options)
        sets = open_sets(options, scorer, needs_train=True, required=chosen != ["tune"])
        folder = default_folder(options.ckpt, options)
        for name in chosen:
            STUDIES[name](Context(options, scorer, sets, folder / name))
            scorer.say(f"Wrote {folder / name}")
