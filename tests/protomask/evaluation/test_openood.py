"""OpenOOD's protocol, on small sets in its layout. scikit-learn gives the reference figures."""

from pathlib import Path

import numpy as np
import pytest
from lightning import Trainer
from sklearn.metrics import roc_auc_score, roc_curve

import protomask
from datamodules import OODDataModule
from lightning_modules import OODModule
from protomask.evaluation.bootstrap import replicates
from protomask.evaluation.results import Results
from tests.helpers import colour_images, read_csv, write_folder

FAR, NEAR = ["mnist", "svhn", "texture", "places365"], ["cifar100", "tin"]
GRID = "knn:k=[1,5,25]"


def openood_fpr95(known, novel):
    is_ood = np.r_[np.zeros(len(known)), np.ones(len(novel))]
    fpr, tpr, _ = roc_curve(is_ood, -np.r_[known, novel], drop_intermediate=False)
    return fpr[np.argmax(tpr >= 0.95)]


def faded(count, seed):
    """Return images that overlap the colour classes, so that the two kinds of FPR95 differ."""
    images, _ = colour_images(count, seed)
    share = np.random.default_rng(seed).uniform(0, 1, (count, 1, 1, 1))
    return (share * images + (1 - share) * images.mean(axis=3, keepdims=True)).astype(np.uint8)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("openood")
    lists = root / "benchmark_imglist/cifar10"
    lists.mkdir(parents=True)
    sets = {
        f"{part}_cifar10": colour_images(30, n) for n, part in enumerate(["train", "test", "val"])
    }
    for seed, name in enumerate([*(f"test_{name}" for name in FAR + NEAR), "val_tin"], start=10):
        sets[name] = faded(21, seed), [-1] * 21
    for name, (images, labels) in sets.items():
        write_folder(root / "images_classic" / name, images)
        lines = (f"{name}/{number:03}.png {label}\n" for number, label in enumerate(labels))
        (lists / f"{name}.txt").write_text("".join(lines))
    return root


def flags_of(world, root):
    return ["--ckpt", world.ckpt, "--benchmark", "openood_cifar10", "--data-root", root]


def test_every_table_and_the_conclusion_give_openoods_fpr95(world, root, cli):
    printed = cli("evaluate", *flags_of(world, root), "--detectors", "msp", "knn", "--out", "o").out
    means = {}
    for detector in ("msp", "knn"):
        scores = {name: np.load(f"o/scores/{detector}/{name}.npy") for name in ["id", *FAR, *NEAR]}
        fprs = {name: 100 * openood_fpr95(scores["id"], scores[name]) for name in FAR + NEAR}
        means[detector] = np.mean(list(fprs.values()))
    near = np.mean([fprs[name] for name in NEAR])
    rows = {(row["detector"], row["ood_set"]): row for row in read_csv("o/results.csv")}
    row = rows["knn", "average_near"]
    assert abs(float(row["fpr95"]) - near) > 1
    assert float(row["fpr95_ood_positive_low"]) < near < float(row["fpr95_ood_positive_high"])

    files = [Path("o", name).read_text() for name in ("results.md", "results.tex", "report.html")]
    for text in [printed, *files]:
        assert "OpenOOD FPR95" in text and f"{near:.2f}" in text and "ID accuracy" in text
        assert text.index("Near OOD") < text.index("Far OOD")
    assert f"OpenOOD FPR95 {min(means.values()):.1f} %" in " ".join(printed.split())


def test_a_grid_is_settled_on_the_validation_lists_by_auroc(world, root):
    lists = root / "benchmark_imglist/cifar10"
    train, known, novel = (lists / f"{n}.txt" for n in ("train_cifar10", "val_cifar10", "val_tin"))
    swept = protomask.evaluate(world.ckpt, train, known, [novel], detectors=GRID, data_root=root)
    aurocs = {
        label: roc_auc_score([1] * 30 + [0] * 21, np.r_[by_set["id"], by_set["val_tin"]])
        for label, by_set in swept.scores.items()
    }
    options = {"benchmark": "openood_cifar10", "data_root": root, "out": "o"}
    results = protomask.evaluate(world.ckpt, detectors=GRID, **options)
    assert list(results.scores) == ["knn"]
    rows = read_csv("o/validation.csv")
    assert [float(row["auroc"]) / 100 for row in rows] == pytest.approx(
        [*aurocs.values()], abs=1e-5
    )
    (chosen,) = (row["detector"] for row in rows if row["chosen"] == "True")
    assert chosen == max(aurocs, key=aurocs.get)


def test_no_other_job_tries_a_grid_on_the_test_sets(world, root, cli, refusal):
    flags = [*flags_of(world, root), "--out", "o", "--bootstrap", 0]
    cli("study", "sweep", *flags, "--percentiles", 10, 50, "--clips", 1, 2)
    assert {row["ood_set"] for row in read_csv("o/sweep/results.csv")} == {"validation", "average"}
    assert "on its test sets" in refusal("study", "ablation", *flags, "--detectors", GRID)

    data = OODDataModule(benchmark="openood_cifar10", data_root=root)
    with pytest.raises(protomask.InputError, match="on its test sets"):
        Trainer(logger=False).test(OODModule(world.ckpt, detectors=GRID), data)


def test_the_bootstrap_of_openoods_fpr95_is_that_of_the_resamples(monkeypatch):
    from protomask.evaluation import bootstrap

    random = np.random.default_rng(0)
    scores = {"id": random.normal(1, 1, 60).round(1), "far": random.normal(0, 1, 45).round(1)}
    drawn, draw = [], bootstrap._draw
    monkeypatch.setattr(bootstrap, "_draw", lambda *given: drawn.append(draw(*given)) or drawn[-1])
    found = replicates({"a": scores}, 30, 0, ["fpr95_ood_positive"])["a", "far"][:, 0]
    expected = [
        openood_fpr95(np.repeat(scores["id"], known), np.repeat(scores["far"], novel))
        for known, novel in zip(*(counts.T.int().numpy() for counts in drawn), strict=True)
    ]
    np.testing.assert_allclose(found, expected)


def test_fpr95_among_the_chosen_metrics_is_openoods_too():
    scores = {"a": {"id": np.arange(20.0), "x": np.array([-1.0, 9.5])}}
    results = Results(scores, {"average": ["x"]}, metrics=["fpr95"], follows_openood=True)
    assert "OpenOOD FPR95" in results.text() and "50.00" in results.text()
