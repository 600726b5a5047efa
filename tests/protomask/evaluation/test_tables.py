"""The columns and the marks of the tables, and the other outputs that a reader compares."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader, Subset, TensorDataset

import protomask
from protomask.evaluation.results import Results
from protomask.evaluation.seeds import save_spread
from tests.helpers import ROOT, float_batches, read_csv, small_cnn, stripes, write_folder


def cells_of(path):
    lines = [line for line in Path(path).read_text().splitlines() if line.startswith("|")]
    return [[cell.strip() for cell in line.strip("|").split("|")] for line in lines]


def figures(cell):
    return [float(number) for number in re.findall(r"\d+\.\d+", cell)]


def test_metrics_choose_the_columns_of_every_table(world, cli):
    flags = ["--detectors", "msp", "knn", "--metrics", "aupr_out", "auroc", "aurc", "id_accuracy"]
    printed = cli("evaluate", *world.sets, *flags, "--out", "o").out
    row = next(row for row in read_csv("o/results.csv") if row["detector"] == "knn")
    header, _, _, knn = cells_of("o/results.md")
    assert header == ["AUPR-Out / AUROC", "stripes", "noise", "Average", "AURC", "ID accuracy"]
    expected = [float(row[key]) for key in ("aupr_out", "auroc", "aurc", "id_accuracy")]
    assert figures(knn[1] + " " + knn[4] + " " + knn[5]) == pytest.approx(expected, abs=0.006)
    assert "AUPR-Out (higher is better) / AUROC (higher)" in printed

    latex = Path("o/results.tex").read_text()
    assert "FPR95" not in latex and r"AURC$\downarrow$ & ID accuracy \\" in latex
    assert "{lrrrrrrrr}" in latex
    assert [line.count("&") for line in latex.splitlines() if "{KNN}" in line] == [8]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["auroc", "fpr59"], "Did you mean 'fpr95'"),
        (["rejected_fog"], "needs shifted sets"),
        (["auroc_low", "--bootstrap", 0], "needs a --bootstrap"),
    ],
)
def test_a_metric_that_the_run_cannot_give_is_refused(world, refusal, flags, message):
    assert message in refusal(
        "evaluate", *world.model, "--ood", world.folder / "noise", "--metrics", *flags
    )


def results_with(shift_by_detector, ood_set="x"):
    known = np.linspace(0, 1, 40)
    scores = {name: {"id": known, ood_set: known - gap} for name, gap in shift_by_detector.items()}
    return Results(scores, {"average": [ood_set]}, reference="a")


def test_each_model_has_its_own_best_figure():
    runs = {"easy": results_with({"a": 0.6, "b": 0.8}), "hard": results_with({"a": 0.3, "b": 0.1})}
    save_spread(Path("o"), runs)
    rows = cells_of("o/results.md")[2:]
    assert [row[1].count("**") for row in rows] == [0, 4, 4, 0]


def test_a_set_that_only_one_model_has_keeps_its_column():
    runs = {"ten": results_with({"a": 0.5}, "near_1"), "hundred": results_with({"a": 2}, "near_2")}
    save_spread(Path("o"), runs)
    header, _, ten, hundred = cells_of("o/results.md")
    assert header[1:] == ["near_1", "near_2"]
    assert ten[2] == hundred[1] == "- / -" and figures(hundred[2]) == [0, 100]


def test_full_spectrum_figures_keep_near_and_far_apart():
    known = np.linspace(0, 1, 40)
    scores = {"a": {"id": known, "far": known - 9, "near": known, "fog": known}}
    results = Results(scores, {"average": ["far"], "average_near": ["near"]})
    summary = dict(zip(*results.summary, strict=True))
    assert summary["far full-spectrum AUROC"] == "100.00"
    assert summary["near full-spectrum AUROC"] == "50.00"


def test_tensorboard_has_each_plot_once_under_display_names(world, cli):
    cli("evaluate", *world.sets, "--detectors", "himplos", "Ours=knn:k=3", "--out", "o")
    tags = EventAccumulator("o/tensorboard").Reload().Tags()
    histograms = [tag for tag in tags["images"] if "HIMPLoS" in tag or "himplos" in tag]
    assert histograms == ["1 Score histograms/01 HIMPLoS"]
    assert {"HIMPLoS/ID", "Ours/stripes"} <= set(tags["histograms"])
    assert "auroc/Average" in EventAccumulator("o/tensorboard/knn_k=3").Reload().Tags()["scalars"]


def test_a_name_with_a_line_break_takes_one_line_of_samples(world, cli):
    for number, file in enumerate(sorted(write_folder(Path("odd"), stripes(6, 0)).iterdir())):
        file.rename(f"odd/a\nb{number}.png")
    cli("evaluate", *world.model, "--ood", "odd", "--limit", 4, "--detectors", "msp", "--out", "o")
    lines = Path("o/samples/test/odd.txt").read_text().splitlines()
    assert len(lines) == 4 and all(Path("odd", json.loads(line)).exists() for line in lines)


def test_a_run_names_the_epoch_of_a_trainers_checkpoint(world, cli):
    flags = [*world.sets[2:], "--detectors", "msp"]
    assert "of epoch 3." in cli("evaluate", "--ckpt", world.folder / "last.ckpt", *flags).out


def test_repeating_a_plugins_run_asks_for_the_plugin(world, refusal):
    Path("settings.yaml").write_text("detectors: [mine]\n")
    assert "--plugin" in refusal("evaluate", *world.sets, "--config", "settings.yaml")


@pytest.mark.parametrize("form", ["tensors", "dataset", "loader"])
def test_a_fifth_of_a_dataset_validates(form):
    fitted_on = []

    @protomask.register("counting")
    class Counting(protomask.Detector):
        needs = frozenset({"means"})

        def __init__(self, k: int = 1):
            super().__init__()
            self.k = k

        def fit(self, statistics):
            fitted_on.append(int(statistics.count))

        def forward(self, features):
            return features.logits[:, self.k]

    train = TensorDataset(*map(torch.cat, zip(*float_batches(49, 0), strict=True)))
    forms = {
        "tensors": train,
        "dataset": Subset(train, range(49)),
        "loader": DataLoader(train, 16, shuffle=True),
    }
    known, novel, val_ood = (float_batches(20, seed) for seed in (1, 2, 3))
    options = {"val_ood": val_ood, "detectors": "counting:k=[0,1]", "bootstrap": 0}
    protomask.evaluate(small_cnn(), forms[form], known, {"novel": novel}, **options)
    assert fitted_on == [39, 39, 49]


def test_cached_figures_are_used_only_for_the_same_scores_and_names(world, cli):
    def images_in_report(*detectors):
        cli("evaluate", *world.sets, "--detectors", *detectors, "--out", "o")
        return re.findall(r"data:image/png[^\"]*", Path("o/report.html").read_text())

    first = images_in_report("msp", "A=knn:k=3")
    pdf = Path("o/figures/roc.pdf").read_bytes()
    assert images_in_report("msp", "A=knn:k=3") == first
    assert Path("o/figures/roc.pdf").read_bytes() == pdf
    assert len(list(Path("cache").glob("*/figures/*"))) == 1
    assert images_in_report("msp", "A=knn:k=4") != first
    assert images_in_report("msp", "B=knn:k=3") != first


def test_models_with_other_classes_are_no_seeds(world, refusal):
    other = ROOT / "checkpoints/cifar10_densenet40.ckpt"
    sets = ["--id", world.folder / "noise", "--ood", world.folder / "stripes.npz"]
    models = ["--ckpt", f"X={world.ckpt}", f"X={other}", "--detectors", "msp", "--no-download"]
    assert "not seeds of one model" in refusal("evaluate", *models, *sets)
