import json
import shutil
from pathlib import Path

import numpy as np
import yaml
from PIL import Image

from protomask.data.outliers import Noise
from protomask.data.preprocessing.transform import CIFAR
from protomask.models.fast.tuned import TunedExtractor
from tests.helpers import read_csv, stripes


def test_all_studies_from_one_extraction(world, cli, monkeypatch):
    seen, forward = [], TunedExtractor.forward
    monkeypatch.setattr(
        TunedExtractor,
        "forward",
        lambda self, x, *rest: seen.append(len(x)) or forward(self, x, *rest),
    )
    studies = ["ablation", "compatibility", "sweep", "figures"]
    cli(
        "study",
        *studies,
        *world.sets,
        "--no-odin",
        "--no-cache",
        "--percentiles",
        0,
        60,
        "--out",
        "out",
    )
    assert sum(seen) == 90 + 45 + 23 + 17

    def scores(study, detector):
        (folder,) = Path("out", study, "scores").glob(detector)
        return np.load(folder / "id.npy")

    method = scores("figures", "himplos")
    assert np.array_equal(scores("ablation", "himplos"), method)
    assert np.array_equal(scores("compatibility", "himplos_score=energy"), method)
    assert np.array_equal(scores("sweep", "himplos_p=60"), method)
    assert np.array_equal(scores("sweep", "himplos_p=0"), scores("ablation", "himplos_p=0"))
    counts = [len({row["detector"] for row in read_csv(f"out/{s}/results.csv")}) for s in studies]
    assert counts == [6, 8, 2 * 9 + 2 * 2, 9]
    images = {path.stem: Image.open(path) for path in Path("out").rglob("*.png")}
    assert images.keys() == {
        "clip",
        "masking_percentile",
        "comparison",
        "cosine",
        "weights",
        "tsne",
    }
    assert all(np.asarray(image).std() > 10 for image in images.values())


def test_compatibility_has_odins_rows(world, cli):
    printed = cli("study", "compatibility", *world.sets, "--limit", 4, "--out", "out").out
    assert "ODIN + ReAct" in printed and "ODIN + HIMPLoS" in printed
    rows = [np.load(path) for path in Path("out").glob("*/scores/*odin/id.npy")]
    assert len({tuple(row) for row in rows}) == 3


def test_tuning_on_noise_writes_settings_that_evaluate_takes(world, cli):
    printed = cli("study", "tune", *world.model[:4], "--limit", 40, "--out", "out").out
    rows = read_csv("out/tune/validation.csv")
    assert [float(row["p"]) for row in rows] == list(range(10, 100, 10))
    lowest = [row for row in rows if float(row["fpr95"]) == min(float(r["fpr95"]) for r in rows)]
    assert ("tied" in printed) == (len(lowest) > 1)
    chosen = yaml.safe_load(Path("out/tune/settings.yaml").read_text())["settings"]["himplos"]
    assert chosen["p"] == float(max(lowest, key=lambda row: float(row["margin"]))["p"])
    cli(
        "evaluate",
        *world.sets,
        "--config",
        "out/tune/settings.yaml",
        "--detectors",
        "himplos",
        "--out",
        "run",
    )
    assert (
        chosen.items()
        <= json.loads(Path("run/run.json").read_text())["detectors"]["himplos"].items()
    )


def test_tuning_on_a_test_set_is_refused_and_an_edge_is_flagged(world, cli, refusal):
    shutil.copytree(world.folder / "noise", "copy")
    flags = ["study", "tune", *world.sets, "--percentiles", 30, 60]
    assert "images of the test set 'noise'" in refusal(*flags, "--val-ood", "copy")
    assert "test set 'id'" in refusal(*flags, "--val-id", world.folder / "id.npz")
    np.savez("other.npz", images=stripes(9, 77))
    assert "at the edge of its grid" in cli(*flags, "--val-ood", "other.npz").err


def test_the_noise_is_standard_normal_where_the_model_sees_it():
    images = CIFAR.normalize(Noise.of(20, seed=0).load(CIFAR))
    assert abs(images.mean()) < 0.02 and abs(images.std() - 1) < 0.02 and images.max() > 3.5
