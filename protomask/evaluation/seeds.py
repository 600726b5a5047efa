"""One results table for several checkpoints, in which the seeds of each model are averaged."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

from protomask.errors import some, warn
from protomask.evaluation.outputs import outdated_outputs
from protomask.evaluation.results import Results, to_csv
from protomask.files import write
from protomask.log import log
from protomask.outputs.folders import replacing
from protomask.reports.tables import Row, Table

_NOT_AVERAGED = ("detector", "ood_set", "images", "note")


class _Model(NamedTuple):
    #: The name that the user gave, if any.
    given_name: str | None
    #: The results of each of the model's seeds, by the name of that seed's output folder.
    seeds: dict[str, Results]


def save_spread(
    folder: Path, runs: Mapping[str, Results], model_names: Mapping[str, str] | None = None
) -> None:
    """Save and log a table of each metric's mean and standard deviation over training seeds.

    Args:
        folder: The folder to save the table in.
        runs: The evaluation results of each checkpoint, keyed by a name for the checkpoint.
        model_names: The user's model name for each key of `runs`. Checkpoints with the same model
            name count as seeds of one model. Unnamed ones are grouped by their training recipe.
    """
    models = _group_into_models(runs, model_names or {})
    rows, shown, references, marked = [], [], [], set()
    for given_name, seeds in models:
        first = next(iter(seeds.values()))
        prefix = f"{given_name or some(seeds, 1)}: " if len(models) > 1 else ""
        means = _over_seeds(seeds, given_name or ", ".join(seeds))
        rows += means
        references.append(prefix + first.title(str(first.reference)))
        for row in first.shown(means):
            title = prefix + first.title(row["detector"])
            shown.append(row | {"detector": title})
            marked |= {(title, row["ood_set"], key) for key in _differing(row, [*seeds.values()])}
    test = "paired t-test over the seeds"
    table = Table.of(shown, first.title, references, marked, test, first.table_metrics)
    with replacing(folder, outdated_outputs(folder, runs)) as staging:
        write(staging / "results.csv", to_csv(rows))
        table.save(staging)

    heading = f"{table.legend or 'Results'} in %"
    if any(len(seeds) > 1 for _, seeds in models):
        heading += ": mean and standard deviation over seeds"
    log(table.text(f"\n{heading}", styled=True))
    if any(not given_name and len(seeds) == 1 for given_name, seeds in models):
        log(
            "Checkpoints count as seeds only if they record the same training recipe. "
            "To join others as seeds, give them one name: --ckpt NAME=a.ckpt NAME=b.ckpt"
        )


def _group_into_models(runs: Mapping[str, Results], model_names: Mapping[str, str]) -> list[_Model]:
    """Group the evaluated checkpoints by model, so that each group holds the seeds of one model.

    Checkpoints belong together if the user gave them the same name. Unnamed ones belong together if
    they record the same training recipe. The order of the checkpoints is kept.
    """
    models: list[_Model] = []
    for folder_name, run in runs.items():
        given_name = model_names.get(folder_name)
        for model in models:
            if model.given_name == given_name and (given_name or _is_further_seed(run, model)):
                _add_seed(model, folder_name, run)
                break
        else:
            models.append(_Model(given_name, {folder_name: run}))
    return models


def _add_seed(model: _Model, name: str, run: Results) -> None:
    for earlier_name, seed in model.seeds.items():
        if np.array_equal(_id_scores(run), _id_scores(seed)):
            warn(f"{name} gives the same scores as {earlier_name}, so they count as one seed.")
            return
    model.seeds[name] = run


def _is_further_seed(run: Results, model: _Model) -> bool:
    """Return whether a checkpoint is the same model as some others, trained with a new seed.

    `run` holds the checkpoint's evaluation results, and `model.seeds` holds those of the others.
    The answer is True if the checkpoint has the same training recipe as each of them, but gives
    different scores.
    """
    for seed in model.seeds.values():
        if not run.model or run.model != seed.model:
            return False
        # Equal scores suggest equal weights, as with the `last.ckpt` and `weights.ckpt` of one
        # training run. Such checkpoints must not count as two seeds.
        if np.array_equal(_id_scores(run), _id_scores(seed)):
            return False
    return True


def _id_scores(run: Results) -> np.ndarray:
    return np.concatenate([by_set["id"] for by_set in run.scores.values()])


def _over_seeds(seeds: Mapping[str, Results], model_name: str) -> list[Row]:
    """Return result rows with each metric's mean and sample standard deviation over the seeds.

    Metrics that some seed lacks are left out.
    """
    tables = [{(r["detector"], r["ood_set"]): r for r in run.rows} for run in seeds.values()]
    rows = []
    for key in (key for key in tables[0] if all(key in table for table in tables)):
        row = dict.fromkeys(["detector", "ood_set", "fpr95", "auroc", "fpr95_std", "auroc_std"])
        row |= {"checkpoints": len(seeds), "note": None, "model": model_name}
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
    """Return the metrics in which a detector differs significantly from the reference detector.

    `row` names the detector and the OOD dataset. `seeds` holds the results for each training seed.
    The test is a paired t-test over those seeds, at the 5 % level.
    """
    keys, name = [], row["ood_set"]
    for key in seeds[0].tested_metrics:
        gaps = [
            getattr(run[row["detector"], name], key) - getattr(run[str(run.reference), name], key)
            for run in seeds
        ]
        if np.ptp(gaps) > 1e-12 and stats.ttest_1samp(gaps, 0).pvalue < 0.05:
            keys.append(key)
    return keys
