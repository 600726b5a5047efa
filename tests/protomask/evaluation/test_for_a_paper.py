"""Covariate shift, selective prediction, seeds, and what goes into a paper."""

import itertools
import re
import shutil
import subprocess
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from sklearn.metrics import roc_auc_score
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import protomask
from protomask.evaluation.metrics import risks
from protomask.evaluation.results import Results
from protomask.evaluation.seeds import save_spread
from protomask.jobs.evaluate_several import checkpoint_names
from tests.helpers import FIXTURES, colour_images, read_csv, replaced, stripes


def scores_of(shift, seed=0):
    random = np.random.default_rng(seed)
    return {"id": random.normal(shift, 1, 300), "x": random.normal(0, 1, 300)}


def test_tied_scores_have_the_mean_risk_of_all_their_orders():
    scores, wrong = np.array([3.0, 1, 1, 1, 2, 2]), np.array([0, 1, 0, 0, 1, 0])
    orders = [o for o in itertools.permutations(range(6)) if (np.diff(scores[list(o)]) <= 0).all()]
    expected = np.mean([wrong[list(o)].cumsum() / np.arange(1, 7) for o in orders], axis=0)
    np.testing.assert_allclose(risks(scores, wrong), expected)


def test_shifted_sets_aurc_and_the_files_behind_them(world, cli):
    images, labels = colour_images(45, 1)
    labels[:6] = (labels[:6] + 1) % 3
    np.savez("id.npz", images=images, labels=labels)
    np.save("dark.npy", images // 2)
    np.save("labels.npy", labels)
    more = ["--shifted", "dusk=dark.npy", "--detectors", "msp", "Ours=himplos:p=30"]
    flags = replaced(world.sets, "--id", "id.npz", *more, "--reference", "Ours", "--out", "out")
    assert "dusk rejected" in cli("evaluate", *flags).out
    rows = read_csv("out/results.csv")
    assert {row["ood_set"] for row in rows} == {"stripes", "noise", "average"}
    known, dusk, novel = (
        np.load(f"out/scores/msp/{name}.npy") for name in ("id", "dusk", "stripes")
    )
    wrong = np.load("out/predictions/id.npy") != np.load("out/labels/id.npy")
    both = np.r_[known, dusk]
    expected = {
        "id_accuracy": 1 - wrong.mean(),
        "aurc": np.mean(wrong[np.argsort(-known)].cumsum() / np.arange(1, 46)),
        "auroc_full_spectrum": roc_auc_score([1] * 90 + [0] * 23, np.r_[both, novel]),
        "fpr95_full_spectrum": np.mean(novel >= np.sort(both)[4]),
        "rejected_dusk": np.mean(dusk < np.sort(known)[2]),
    }
    assert {key: float(rows[0][key]) / 100 for key in expected} == pytest.approx(expected, abs=1e-5)
    assert wrong.any() and float(rows[0]["seconds"]) > 0

    assert r"\textbf{\textit{Ours}}" in Path("out/results.tex").read_text()
    assert "Ours=himplos:p=30" in Path("out/settings.yaml").read_text()
    pages = {
        p.stem: len(re.findall(rb"/Type /Page\b", p.read_bytes()))
        for p in Path("out").rglob("*.pdf")
    }
    assert pages == {"overlay": 2, "roc": 2, "risk_coverage": 1}
    assert "Ours" in min(EventAccumulator("out/tensorboard").Reload().Tags()["images"])


def test_only_significant_differences_are_marked():
    scores = {"a": scores_of(1), "same": scores_of(1), "better": scores_of(3)}
    table = Results(scores, {"average": ["x"]}, bootstrap=200, reference="a").table.latex()
    assert [line.count("dagger") for line in table.splitlines()[6:9]] == [0, 0, 2]


def test_seeds_are_averaged_and_tested_and_other_models_stand_apart():
    runs = {}
    for seed, luck in enumerate([0.5, -0.5, 0.1]):
        scores = {"a": scores_of(1, seed), "b": scores_of(1 + luck, seed), "c": scores_of(3, seed)}
        runs[f"s{seed}"] = Results(scores, {"average": ["x"]}, 0.9, reference="a", model="one")
    save_spread(Path(), runs | {"wide": replace(runs["s0"], model="two")})
    rows = [row for row in read_csv("results.csv") if row["ood_set"] == "x"]
    assert [row["checkpoints"] for row in rows] == ["3"] * 3 + ["1"] * 3
    values = {d: [100 * run[d, "x"].aupr_in for run in runs.values()] for d in "ab"}
    assert float(rows[0]["aupr_in_std"]) == pytest.approx(np.std(values["a"], ddof=1), abs=1e-3)
    assert stats.ttest_rel(*values.values()).pvalue > 0.05 and float(rows[0]["id_accuracy"]) == 90
    lines = Path("results.tex").read_text().splitlines()[6:13]
    assert lines.pop(3) == r"\midrule"
    assert [line.count("dagger") for line in lines] == [0, 0, 2, 0, 0, 0] and "wide: b" in lines[4]


def test_several_checkpoints_go_by_their_names(world, cli):
    content = torch.load(world.ckpt)
    for seed in (0, 1):
        Path(f"seed{seed}").mkdir()
        content["state_dict"]["fc.weight"][0] *= -1
        torch.save(content, f"seed{seed}/weights.ckpt")
    names = ["seed0/weights.ckpt", "seed1/weights.ckpt", FIXTURES / "v1.ckpt"]
    assert "±" in cli("evaluate", "--ckpt", *names, *world.sets[2:], "--detectors", "himplos").out
    top = Path("runs/seed0+seed1+v1")
    values = [float(read_csv(top / f"seed{n}/results.csv")[-1]["auroc"]) for n in (0, 1)]
    seeds, other = (row for row in read_csv(top / "results.csv") if row["ood_set"] == "average")
    found = float(seeds["auroc"]), float(seeds["auroc_std"])
    assert found == pytest.approx((np.mean(values), np.std(values, ddof=1)), abs=1e-3)
    assert found[1] > 0 and (seeds["model"], other["model"]) == ("seed0, seed1", "v1")
    assert EventAccumulator(str(top / "seed0/tensorboard")).Reload().Tags()["images"]
    assert checkpoint_names(["a/0/last.ckpt", "b/0/last.ckpt"]) == ["a_0", "b_0"]
    assert checkpoint_names(["a.ckpt", "a.ckpt"]) == ["a_1", "a_2"]


def test_no_detector_can_change_anothers_figures(world):
    @protomask.register("vandal")
    class Vandal(protomask.Detector):
        def fit(self, statistics):
            self.head.weight[:, ::2] = 0
            statistics.sample.pooled.zero_()

        def forward(self, features):
            features.logits.zero_()
            return self.head(features.pooled.clamp_(max=0.1)).amax(dim=1)

    sets = world.ckpt, world.train, world.folder / "id.npz", [world.folder / "noise"]
    alone = protomask.evaluate(*sets, detectors=["himplos", "knn"], bootstrap=0)
    beside = protomask.evaluate(*sets, detectors=["vandal", "himplos", "knn"], bootstrap=0)
    for name in alone.scores:
        np.testing.assert_array_equal(beside.scores[name]["id"], alone.scores[name]["id"])
    assert beside.accuracy == alone.accuracy
    protomask.fit(world.ckpt, world.train, "vandal").save("a.guard", weights=True)
    found = protomask.load("a.guard").score(world.folder / "id.npz")
    np.testing.assert_allclose(found, beside.scores["vandal"]["id"], atol=1e-5)


def test_a_small_training_sample_has_every_class_and_a_k_to_fit(world, cli, refusal):
    printed = cli("evaluate", *world.sets, "--detectors", "knn", "--train-limit", 12, "--out", "a")
    names = Path("a/samples/train.txt").read_text().split()
    assert (
        np.unique([Path(name).parent.name for name in names], return_counts=True)[1].tolist()
        == [4] * 3
    )
    assert "k=2" in printed.out
    np.savez("b.npz", images=stripes(3, 0))
    assert "takes one set" in refusal("evaluate", *world.sets, "--id", "b.npz")


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")
def test_the_table_compiles():
    scores = {"a_b & 100%": scores_of(1), "[x]": scores_of(3)}
    Results(scores, {"average": ["x"]}, bootstrap=200, reference="[x]").save("out")
    body = r"\usepackage{booktabs}\begin{document}\input{out/results}\end{document}"
    Path("paper.tex").write_text(r"\documentclass{article}" + body)
    subprocess.run(["pdflatex", "-halt-on-error", "paper.tex"], check=True, input="", timeout=120)
    assert Path("paper.pdf").stat().st_size > 0
