"""Print the table in docs/results_detectors.md that compares detectors over ten scenarios.

Each cell is a detector's mean far-OOD FPR95 and near-OOD AUROC in one regime, which is a group of
similar scenarios.

Usage: python benchmarks/regimes.py SCENARIOS_FOLDER DIR

SCENARIOS_FOLDER holds scenarios.py, which defines the ten scenarios on the images in DIR.
"""

import sys
from collections import defaultdict
from pathlib import Path

import numpy as np

import protomask
from protomask.engine.cache import cache_root

Figures = dict[str, dict[str, tuple[str, float, float]]]


def measure(folder: str, root: Path) -> Figures:
    """Return (regime, far-OOD FPR95, near-OOD AUROC) for each detector and scenario."""
    sys.path.append(folder)
    from scenarios import scenarios

    figures: Figures = defaultdict(dict)
    for case in scenarios(root):
        sets = case.train, case.id, case.far
        options = {"near_ood": case.near, "detectors": "all", "transform": case.transform}
        results = protomask.evaluate(case.model, *sets, **options, cache_dir=cache_root())
        for name in results.scores:
            far, near = results[name, "average"].fpr95, results[name, "average_near"].auroc
            figures[name][case.name] = case.regime, 100 * far, 100 * near
    return figures


def show(figures: Figures) -> None:
    """Print one Markdown row per detector, with its mean metrics in each regime and overall.

    A cell is "-" if the detector does not support one of that regime's models.
    """
    regimes = {case: row[0] for case, row in figures["msp"].items()}
    best = {
        case: min(rows[case][1] for rows in figures.values() if case in rows) for case in regimes
    }
    groups = [
        [case for case in regimes if regimes[case] == r] for r in dict.fromkeys(regimes.values())
    ]
    for name, rows in figures.items():
        cells = []
        for cases in (*groups, list(regimes)):
            whole = rows.keys() >= set(cases)
            means = np.mean([rows[case][1:] for case in cases], axis=0) if whole else None
            cells.append("-" if means is None else "{:.1f} / {:.1f}".format(*means))
        behind = max(rows[case][1] - best[case] for case in rows)
        print(f"| `{name}` | {' | '.join(cells)} | {behind:.1f} |")


if __name__ == "__main__":
    show(measure(sys.argv[1], Path(sys.argv[2])))
