"""Train and evaluate the paper's four CIFAR models, and tabulate our results beside the paper's.

`make paper` runs this script. paper_figures.csv holds the CIFAR table of Sun, Qiu, Tan, Zheng and
Wang (arXiv:2310.18104).
"""

import csv
import subprocess
import sys
from pathlib import Path

from jsonargparse import auto_cli
from tabulate import tabulate

from protomask.data.catalogue.benchmarks import BENCHMARKS
from protomask.detectors.specs import TITLES
from protomask.files import write

RECIPES = ("cifar10_resnet18", "cifar10_densenet", "cifar100_resnet18", "cifar100_densenet")


def run(*arguments: object) -> None:
    """Run a protomask command, and exit with its status if it fails."""
    if status := subprocess.call([sys.executable, "-m", "protomask_cli", *map(str, arguments)]):
        sys.exit(status)


def read(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def comparison(recipe: str, ours: list[dict[str, str]]) -> str:
    """Return a Markdown table with two rows per detector: the paper's results and ours.

    If OOD datasets were skipped, the paper's average is recomputed without them.
    """
    figures = {(row["detector"], row["ood_set"]): row for row in ours}
    notes = {row["ood_set"]: row["note"] for row in ours}
    sets, lines = [name for name in notes if name != "average"], []
    for row in read(Path(__file__).with_name("paper_figures.csv")):
        if row["recipe"] != recipe:
            continue
        name, keys = row["detector"], ("fpr95", "auroc")
        published = [[float(row[f"{each}_{key}"]) for key in keys] for each in sets]
        published.append([sum(column) / len(sets) for column in zip(*published, strict=True)])
        measured = [[float(figures[name, each][key]) for key in keys] for each in notes]
        for who, pairs in (("paper", published), ("ours", measured)):
            lines.append([f"{TITLES[name]}, {who}", *(f"{a:.2f} / {b:.2f}" for a, b in pairs)])
    remarks = [f"- Ours, {name}: {note}." for name, note in notes.items() if note]
    heading = f"## {recipe}: our accuracy is {float(ours[0]['id_accuracy']):.2f} %"
    return "\n".join(
        [heading, "", tabulate(lines, ["FPR95 / AUROC", *notes], "github"), "", *remarks]
    )


def main(
    recipes: tuple[str, ...] = RECIPES,
    skip: tuple[str, ...] = (),
    data_root: str = "data",
    out: Path = Path("runs/paper"),
    small: bool = False,
) -> None:
    """Reproduce the paper's CIFAR table. If it is interrupted, run it again to continue.

    Args:
        recipes: The training recipes to run, as in --recipes '[cifar10_resnet18]'.
        skip: The OOD datasets to leave out, as in --skip '[places365]'.
        data_root: The folder in which the datasets are stored.
        out: The folder for the training runs and table.md.
        small: Train for one epoch on a few hundred images, only to show that the script runs. The
            results go to OUT/small.
    """
    out = out / "small" if small else out
    sets = [name for name in BENCHMARKS["cifar10"].ood if name not in skip]
    # Download the datasets first, so that a dead link is found before any training.
    run("data", "fetch", *sets, "--data-root", data_root)
    for recipe in recipes:
        weights, results = out / recipe / "weights.ckpt", out / recipe / "_".join(sets)
        training = ["--config", recipe, "--resume", "--out", weights.parent]
        testing = ["--ckpt", weights, "--detectors", "paper", "odin", "--out", results]
        testing += ["--jpeg-decoder", "libjpeg9", *(f"--skip={name}" for name in skip)]
        if small:
            training += ["--epochs", 1, "--limit", 128, "--batch-size", 32]
            testing += ["--limit", 8, "--train-limit", 200]
        if not weights.exists():
            run("train", *training, "--data-root", data_root)
        if not (results / "report.html").exists():
            run("evaluate", *testing, "--data-root", data_root)
        parts = ["# The paper's CIFAR table, and ours"]
        parts += ["**Ours is a shortened run on a few images. Its figures mean nothing.**"] * small
        for each in RECIPES:
            if (path := out / each / results.name / "results.csv").exists():
                parts.append(comparison(each, read(path)))
        write(out / "table.md", "\n\n".join(parts) + "\n")
    print(f"Wrote {out / 'table.md'}")


if __name__ == "__main__":
    auto_cli(main)
