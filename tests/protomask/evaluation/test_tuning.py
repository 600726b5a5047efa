import json
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from sklearn.metrics import roc_auc_score

import protomask
from protomask.detectors.specs import choose
from tests.helpers import colour_images, figures_in, read_csv, stripes


def test_lists_become_a_grid_wherever_they_are_given():
    points = [f"himplos:p={p},clip={clip}" for p, clip in product((30, 60), (1, 2))]
    for choice in (
        choose("himplos:p=[30, 60],clip=[1,2]"),
        choose({"himplos": {"p": [30, 60], "clip": (1, 2)}}),
        choose("himplos:clip=[1,2]", {"himplos": {"p": [30, 60]}}),
    ):
        assert list(choice.detectors) == points and choice.reference == points[0]
        assert choice.titles[points[1]] == "HIMPLoS (p=30, clip=2)"
    for spec in ("knn:k=[]", f"himplos:p={[*range(50)]},clip={[*range(1, 50)]}"):
        with pytest.raises(protomask.InputError):
            choose(spec)


def test_a_plug_ins_settings_are_tuned_unless_they_take_a_list():
    @protomask.register("picky")
    class Picky(protomask.Detector):
        def __init__(self, power=1.0, columns=(0, 1)):
            super().__init__()
            self.power, self.columns = power, columns

    choice = choose({"picky:power=[0.5,2]": {"columns": [3, 4]}})
    assert [(d.power, d.columns) for d in choice.detectors.values()] == [(0.5, [3, 4]), (2, [3, 4])]


def test_the_best_on_validation_data_is_tested_alone(world, cli, refusal):
    images = colour_images(60, 7)[0]
    np.savez("val_id.npz", images=images[:30])
    np.savez("val_ood.npz", images=images[30:] // 2 + stripes(30, 8) // 2)
    grid = ["--detectors", "himplos:p=[0,50,90],clip=[0.1,5]", "msp"]
    flags = [*world.sets, *grid, "--val-ood", "val_ood.npz", "--val-id", "val_id.npz"]
    printed = cli("evaluate", *flags, "--out", "out")
    rows = read_csv("out/validation.csv")
    every = protomask.evaluate(
        world.ckpt, world.train, "val_id.npz", ["val_ood.npz"], detectors=grid[1]
    )
    for row in rows:
        scores = every.scores[row["detector"]]
        auroc = roc_auc_score([1] * 30 + [0] * 30, np.r_[scores["id"], scores["val_ood"]])
        assert float(row["auroc"]) == pytest.approx(100 * auroc, abs=1e-3)
    (best,) = (row for row in rows if row["chosen"] == "True")
    assert len(rows) == 6 and float(best["fpr95"]) == min(float(row["fpr95"]) for row in rows)
    assert "edge of its grid" in printed.err
    record = json.loads(Path("out/run.json").read_text())
    tested, tuning = record["detectors"], record["tuning"]
    assert (tuning["val_id"]["source"], tuning["val_id"]["images"]) == ("val_id.npz", 30)
    assert (tuning["val_ood"]["source"], tuning["val_ood"]["images"]) == ("val_ood.npz", 30)
    assert list(tuning["chosen"].values()) == [best["detector"]]
    assert "30 OOD images of val_ood.npz" in Path("out/report.html").read_text()
    assert list(tested) == ["himplos", "msp"] and tested["himplos"]["p"] == float(best["p"])

    cli("evaluate", "--config", "out/settings.yaml", "--out", "again")
    assert figures_in("again/results.csv") == figures_in("out/results.csv")
    assert "test set 'stripes'" in refusal(
        "evaluate", *world.sets, *grid, "--val-ood", world.folder / "stripes.npz"
    )
    assert "a list of settings" in refusal("evaluate", *world.sets, "--val-ood", "val_ood.npz")


def test_training_images_that_judge_are_not_fitted_on(world):
    np.savez("near.npz", images=colour_images(30, 7)[0])
    sets = world.train, world.folder / "id.npz", [world.folder / "noise"]
    with pytest.warns(protomask.ProtomaskWarning, match="edge"):
        tuned = protomask.evaluate(
            world.ckpt, *sets, detectors="knn:k=[1,3]", val_ood="near.npz", out="out"
        )
    rows = read_csv("out/validation.csv")
    assert float(rows[0]["auroc"]) < 80  # it would be 100 if each were its own neighbour
    (winner,) = (row["detector"] for row in rows if row["chosen"] == "True")
    plain = protomask.evaluate(world.ckpt, *sets, detectors=winner)
    np.testing.assert_allclose(tuned.scores["knn"]["id"], plain.scores[winner]["id"], atol=1e-5)
