"""Real images and public checkpoints, against an independent implementation's figures."""

import os

import pytest

from tests.helpers import ROOT, finish, read_csv

pytestmark = pytest.mark.slow
VARIANTS = {
    "p=60 clip=1.6 no-smoothing": "himplos:smoothing=false",
    "p=0 clip=1.6": "himplos:p=0",
    "p=60 no-clip": "himplos:clip=inf",
    "p=60 clip=1.6 score=msp": "himplos:score=msp",
}
EVERY_ROW = pytest.mark.skipif("PROTOMASK_ALL_ROWS" not in os.environ, reason="takes ten minutes")


@pytest.mark.parametrize(
    ("dataset", "prefix"),
    [
        pytest.param("cifar100", "isun", id="isun"),
        pytest.param("cifar100", "", marks=EVERY_ROW, id="all-cifar100"),
        pytest.param("cifar10", "", marks=EVERY_ROW, id="all-cifar10"),
    ],
)
def test_expected_rows(shared, dataset, prefix):
    expected = read_csv(shared.expected)
    expected = [r for r in expected if r["id_set"] == dataset and r["ood_set"].startswith(prefix)]
    sources = {row["ood_set"]: row["ood_set"] for row in expected}
    sets = [f"{name}={name.replace('isun-libjpeg9', 'iSUN-libjpeg9.npz')}" for name in sources]
    finish(
        ROOT / "evaluate.py",
        *("--ckpt", shared.root / f"densenet100_{dataset}.pth.tar", "--data-root", shared.root),
        *(
            "--no-download",
            "--ood",
            *sets,
            "--detectors",
            "paper",
            *VARIANTS.values(),
            "--out",
            "out",
        ),
        *("--cache-dir", os.environ.get("PROTOMASK_ALL_ROWS") or "cache"),
        env={"OMP_NUM_THREADS": str(os.cpu_count())},
    )
    found = {(row["detector"], row["ood_set"]): row for row in read_csv("out/results.csv")}
    assert len(expected) >= 26
    for row in expected:
        ours = found[VARIANTS.get(row["settings"], row["detector"]), row["ood_set"]]
        two_images = 200 / int(ours["images"]) + 0.005
        assert float(ours["fpr95"]) == pytest.approx(
            float(row["fpr95"]), abs=max(0.15, two_images)
        ), row
        assert float(ours["auroc"]) == pytest.approx(float(row["auroc"]), abs=0.02), row
        assert float(ours["id_accuracy"]) == pytest.approx(94.54 if dataset == "cifar10" else 75.06)
