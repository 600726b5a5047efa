"""Compare frozen backbones under `train --config finetune`, on two small tasks.

The first 150 images of each known class are used for training, and the rest are the in-distribution
test set. The other classes are near OOD.

Usage: python benchmarks/backbones.py DIR [flags of train.py that name the backbone]

DIR holds the folders trash/, flowers/, textures224/ and places224/.
"""

import contextlib
import csv
import io
import sys
import tempfile
import time
from pathlib import Path

from protomask_cli.main import main

TASKS = {
    "trash": ["cardboard", "glass", "paper", "plastic"],
    "flowers": ["daisy", "roses", "sunflowers"],
}


def quietly(*arguments: object) -> None:
    with contextlib.redirect_stdout(io.StringIO()):
        assert main(list(map(str, arguments))) == 0


def run(root: Path, task: str, flags: list[str], scratch: Path) -> str:
    rows = {"train": [], "val": [], "near": []}
    for folder in sorted((root / task).iterdir()):
        for number, file in enumerate(sorted(folder.iterdir())):
            part = "near" if folder.name not in TASKS[task] else "train" if number < 150 else "val"
            rows[part].append(f"{file},{folder.name}\n")
    tables = {part: scratch / f"{part}.csv" for part in rows}
    for part, table in tables.items():
        table.write_text("path,label\n" + "".join(rows[part]))
    sets = ["--train", tables["train"], "--val", tables["val"], "--out", scratch / task]
    start = time.process_time()
    quietly("train", "--config", "finetune", *flags, *sets)
    seconds = time.process_time() - start
    far = [scratch / f"{name}.txt" for name in ("textures224", "places224")]
    for listing in far:  # every third image
        listing.write_text("\n".join(map(str, sorted((root / listing.stem).rglob("*.webp"))[::3])))
    sets = ["--ood", *far, "--near-ood", tables["near"], "--detectors", "all", "--bootstrap", 0]
    quietly("evaluate", "--ckpt", scratch / task / "weights.ckpt", *sets, "--out", scratch)
    with (scratch / "results.csv").open() as file:
        results = {(row["detector"], row["ood_set"]): row for row in csv.DictReader(file)}
    figures = {
        name: (float(results[name, "average"]["fpr95"]), float(results[name, "near"]["auroc"]))
        for name, _ in results
    }
    accuracy = float(results["knn", "near"]["id_accuracy"])
    cells = [f"{n} {figures[n][0]:.1f} / {figures[n][1]:.1f}" for n in ("knn", "consensus")]
    best = f"best {min(far for far, _ in figures.values()):.1f}"
    return f"{task:<8} {accuracy:.1f} %  {seconds:4.0f} CPU s  {'  '.join(cells)}  {best}"


if __name__ == "__main__":
    for name in TASKS:
        with tempfile.TemporaryDirectory() as place:
            print(run(Path(sys.argv[1]).resolve(), name, sys.argv[2:], Path(place)), flush=True)
