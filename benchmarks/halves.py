"""Tables from one half of each set of finished evaluations.

`fusion` was designed on the images at even positions, so it is reported on the odd ones.
Usage: python benchmarks/halves.py RUN_FOLDER ...  (each with --detectors all and a --near-ood)
"""

import csv
import sys
from pathlib import Path

import numpy as np

from protomask.data.sets import AVERAGES
from protomask.evaluation.results import Results


def odd_half(folder: Path) -> Results:
    with (folder / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    names = list(dict.fromkeys(row["ood_set"] for row in rows))
    split = names.index("average")
    groups = dict(zip(AVERAGES, (names[:split], names[split + 1 : -1]), strict=True))
    scores = {
        detector: {
            name: np.load(folder / "scores" / detector / f"{name}.npy")[1::2]
            for name in ["id", *names]
            if name not in AVERAGES
        }
        for detector in dict.fromkeys(row["detector"] for row in rows)
    }
    return Results(scores, groups, bootstrap=1000)


def main(folders: list[Path]) -> None:
    runs = [odd_half(folder) for folder in folders]
    tables = [{(row["detector"], row["ood_set"]): row for row in run.rows} for run in runs]
    columns = (("average", "fpr95", min), ("average", "auroc", max), ("average_near", "auroc", max))
    for detector in runs[0].scores:
        cells = []
        for table in tables:
            for name, key, best in columns:
                value = table[detector, name][key]
                top = best(row[key] for (_, ood), row in table.items() if ood == name)
                cells.append(f"**{value:.1f}**" if value == top else f"{value:.1f}")
        print(f"| `{detector}` | {' | '.join(cells)} |")
    for folder, run, table in zip(folders, runs, tables, strict=True):
        print(f"\n{folder}: fusion minus himplos, with paired 95 % intervals")
        for row in run.differences("himplos"):
            if row["detector"] == "fusion":
                share = row["fpr95"] / table["himplos", row["ood_set"]]["fpr95"]
                both = (
                    f"{key} {row[key]:+.2f} ({row[f'{key}_low']:+.2f} to {row[f'{key}_high']:+.2f})"
                    for key in ("fpr95", "auroc")
                )
                print(f"{row['ood_set']:<13}{share:+5.0%}  {'  '.join(both)}")


if __name__ == "__main__":
    main([Path(name) for name in sys.argv[1:]])
