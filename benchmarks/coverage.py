"""Measure the fraction of in-distribution images that calibrated thresholds really accept.

Real scores are split at random, many times, into a calibration set and a test set.
"""

import numpy as np
from jsonargparse import auto_cli

from protomask.guard.conformal import threshold_rank


def main(id_scores: str, splits: int = 5000, tpr: float = 0.95) -> None:
    """Print the accepted fraction for several sizes of calibration set.

    Args:
        id_scores: The file `scores/DETECTOR/id.npy` that an evaluation wrote.
        splits: The number of random splits.
        tpr: The fraction of images that the threshold is set to accept.
    """
    scores, random = np.load(id_scores), np.random.default_rng(0)
    print(
        "| Calibration images | Guarantee | Mean accepted | 5th percentile | Splits at the target |"
    )
    print("| ---: | --- | ---: | ---: | ---: |")
    for count in (100, 500, 2000):
        for confidence in (None, 0.95):
            rank, accepted = threshold_rank(count, tpr, confidence), np.empty(splits)
            for split in range(splits):
                held_out, rest = np.split(random.permutation(scores), [count])
                accepted[split] = (rest >= np.sort(held_out)[rank - 1]).mean()
            guarantee = f"confidence {confidence}" if confidence else "in expectation"
            cells = (accepted.mean(), np.percentile(accepted, 5), (accepted >= tpr).mean())
            print(
                f"| {count:,} | {guarantee} | "
                + " | ".join(f"{100 * c:.2f} %" for c in cells)
                + " |"
            )


if __name__ == "__main__":
    auto_cli(main)
