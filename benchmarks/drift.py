"""Measure a drift monitor's false alarms, and its delay once 30 % of a stream is OOD.

Each trial draws a new calibration set and a new stream from the real scores of an evaluation.
"""

from types import SimpleNamespace

import numpy as np
from jsonargparse import auto_cli

from protomask import Monitor


def main(id_scores: str, ood_scores: str, trials: int = 300, false_alarm: float = 0.01) -> None:
    """Print the false alarms and the detection delay for several sizes of calibration set.

    `id_scores` and `ood_scores` are two files `scores/DETECTOR/SET.npy` from an evaluation.
    """
    known, novel, random = np.load(id_scores), np.load(ood_scores), np.random.default_rng(0)
    print(
        f"The 95 % threshold rejects {(novel < np.percentile(known, 5)).mean():.0%} of the OOD set."
    )
    print("| Calibration images | False alarms in 5,000 | Median delay | Within 300 |")
    for count in (100, 500, 2000):
        alarms, delays = 0, []
        for _ in range(trials):
            calibration, clean = np.sort(random.choice(known, count)), random.choice(known, 5000)
            monitor, drifting = Monitor(calibration, false_alarm), Monitor(calibration, false_alarm)
            monitor.update(SimpleNamespace(score=clean[:2000]))
            drifting.load_state_dict(monitor.state_dict())
            alarms += monitor.update(SimpleNamespace(score=clean[2000:]))
            mixed = np.where(random.random(1000) < 0.3, random.choice(novel, 1000), clean[-1000:])
            drifting.update(SimpleNamespace(score=mixed))
            delays.append((drifting.alarm_at or np.inf) - 2000)
        soon = np.mean([0 < delay <= 300 for delay in delays])
        print(
            f"| {count:,} | {alarms} of {trials} | {np.median(delays):.0f} | {100 * soon:.0f} % |"
        )


if __name__ == "__main__":
    auto_cli(main)
