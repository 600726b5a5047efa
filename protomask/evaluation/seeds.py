"""Several checkpoints in one table: seeds of a model are averaged, and each model has its rows."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np
from scipy import stats

from protomask.errors import some
from protomask.evaluation.outputs import OUTPUTS
from protomask.evaluation.results import Results, to_csv
from protomask.files import write
from protomask.log import log
from protomask.outputs.folders import replacing
from protomask.reports import plots
from protomask.reports.events import write_comparison
from protomask.reports.tables import Row, Table

_NOT_AVERAGED = ("detector", "ood_set", "images", "note")


def save_spread(folder: Path, runs: Mapping[str, Results]) -> None:
    """The `runs` are by their checkpoints' names."""
    rows, shown, references, marked = [], [], [], set()
    models = dict.fromkeys(run.model for run in runs.values())
    for model in models:
        seeds = {name: run for name, run in runs.items() if run.model == model}
        first, prefix = next(iter(seeds.values())), f"{some(seeds, 1)}: " * (len(models) > 1)
        means = _over_seeds(seeds)
        rows += means
        references.append(prefix + first.title(str(first.reference)))
        for row in first.shown(means):
            title = prefix + first.title(row["detector"])
            shown.append(row | {"detector": title})
            marked |= {(title, row["ood_set"], key) for key in _differing(row, [*seeds.values()])}
    table = Table.of(shown, first.title, references, marked, "paired t-test over the seeds")
    with replacing(folder, OUTPUTS) as staging:
        write(staging / "results.csv", to_csv(rows))
        table.save(staging)
    with replacing(folder) as staging:
        histograms = plots.drawn(plots.checkpoints(runs), staging / "figures" / "checkpoints.pdf")
        write_comparison(staging / "tensorboard", histograms)
    log(table.text("\nFPR95 / AUROC in %: mean and standard deviation over seeds", styled=True))


def _over_seeds(seeds: Mapping[str, Results]) -> list[Row]:
    """The mean of each figure that all have, and its sample standard deviation."""
    tables = [{(r["detector"], r["ood_set"]): r for r in run.rows} for run in seeds.values()]
    rows = []
    for key in (key for key in tables[0] if all(key in table for table in tables)):
        row = dict.fromkeys(["detector", "ood_set", "fpr95", "auroc", "fpr95_std", "auroc_std"])
        row |= {"checkpoints": len(seeds), "note": None, "model": ", ".join(seeds)}
        for name, first in tables[0][key].items():
            values = [table[key][name] for table in tables]
            if name in _NOT_AVERAGED:
                row[name] = first
            elif None not in values and not name.endswith(("_low", "_high")):
                row[name] = float(np.mean(values))
                row[f"{name}_std"] = float(np.std(values, ddof=1)) if len(values) > 1 else None
        rows.append(row)
    return rows


def _differing(row: Row, seeds: list[Results]) -> list[str]:
    """The metrics in which it differs from the reference at the 5 % level. One seed shows none."""
    keys, name = [], row["ood_set"]
    for key in ("fpr95", "auroc"):
        gaps = [
            getattr(run[row["detector"], name], key) - getattr(run[str(run.reference), name], key)
            for run in seeds
        ]
        if np.ptp(gaps) > 1e-12 and stats.ttest_1samp(gaps, 0).pvalue < 0.05:
            keys.append(key)
    return keys
