"""What a calibration came to, in words and a table."""

from collections.abc import Mapping, Sequence

import torch

from protomask.guard.thresholds import Thresholds

_MOST_ROWS = 30


def acceptance_table(thresholds: Thresholds, names: Sequence[str]) -> str:
    """By predicted class, on the calibration images themselves. Of many classes, the worst."""
    labels, limits = thresholds.labels.cpu(), thresholds.by_class()
    accepted = thresholds.scores.cpu() >= torch.tensor(limits, dtype=torch.float64)[labels]
    totals = torch.bincount(labels, minlength=len(names))
    shares = (torch.bincount(labels[accepted], minlength=len(names)) / totals).nan_to_num(2)
    shown = shares.argsort(stable=True)[:_MOST_ROWS].sort().values.tolist()
    width = min(max(map(len, ["predicted", *(names[label] for label in shown)])), 30)
    lines = [f"{'predicted':<{width}}  images  accepted  threshold"]
    for label in shown:
        share = f"{100 * shares[label]:.1f} %" if totals[label] else "-"
        common = " (common)" * (thresholds.per_class and not thresholds.own[label].item())
        cells = f"{int(totals[label]):>6,}  {share:>8}  {limits[label]:>9.4g}{common}"
        lines.append(f"{names[label][:width]:<{width}}  {cells}")
    if len(names) > len(shown):
        lines.append(f"These are the {len(shown)} least accepted of {len(names):,} classes.")
    return "\n".join(lines)


def catch_line(name: str, caught: Mapping[str, float]) -> str:
    low, share, high = (100 * caught[key] for key in ("low", "rejected", "high"))
    return (
        f"It rejects {share:.1f} % of {name} "
        f"({caught['images']:,} images; 95 % interval {low:.1f} to {high:.1f})."
    )
