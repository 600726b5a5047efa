from dataclasses import astuple

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from sklearn.metrics import average_precision_score, roc_auc_score, roc_curve

from protomask import InputError, ood_metrics
from protomask.evaluation import bootstrap
from protomask.evaluation.results import Results

SCORES = st.lists(st.integers(-20, 20), min_size=1, max_size=70).map(np.array)


def scikit_learn(known, novel):
    truth, scores = np.r_[np.ones(len(known)), np.zeros(len(novel))], np.r_[known, novel]

    def fpr95(truth, scores):
        fpr, tpr, _ = roc_curve(truth, scores, drop_intermediate=False)
        return fpr[np.argmax(tpr >= 0.95 - 1e-12)]

    flipped = (1 - truth, -scores)
    return (
        roc_auc_score(truth, scores),
        fpr95(truth, scores),
        fpr95(*flipped),
        average_precision_score(truth, scores),
        average_precision_score(*flipped),
    )


@given(SCORES, SCORES)
def test_metrics_agree_with_scikit_learn(known, novel):
    assert astuple(ood_metrics(known, novel)) == pytest.approx(scikit_learn(known, novel), abs=1e-6)


@given(SCORES, SCORES, st.sampled_from([np.exp, lambda x: x * 1e28, lambda x: 1 + x * 1e-14]))
def test_metrics_depend_on_order_alone(known, novel, rising):
    assert ood_metrics(rising(known)[::-1], rising(novel)) == ood_metrics(known, novel)


@pytest.mark.parametrize(("scale", "shift"), [(1, 0), (1, -200), (50_000, 0)])
def test_scores_outside_the_unit_interval_are_not_squashed(scale, shift):
    metrics = ood_metrics(*(torch.tensor([[22.0, 23], [20, 21]]) * scale + shift))
    assert (metrics.auroc, metrics.fpr95) == (1, 0)
    assert ood_metrics([1.5], [0.9]).auroc == 1


def test_the_two_fpr95_conventions():
    metrics = ood_metrics(range(1, 21), [0] * 18 + [10.5] * 2)
    assert (metrics.fpr95, metrics.fpr95_ood_positive) == (0.1, 0.5)


def test_equal_scores():
    assert astuple(ood_metrics([3] * 90, [3] * 10)) == pytest.approx((0.5, 1, 1, 0.9, 0.1))


@pytest.mark.parametrize(
    ("known", "novel", "message"),
    [
        ([], [1], "ID set is empty"),
        ([1], [2, np.nan], "OOD set has 1 NaN"),
        (np.ones((3, 2)), [1], "one score per image"),
        (["a"], [1], "numbers"),
    ],
)
def test_unusable_scores_are_refused(known, novel, message):
    with pytest.raises(InputError, match=message):
        ood_metrics(known, novel)


def test_each_replicate_is_the_metric_of_its_resample(monkeypatch):
    random, drawn, draw = np.random.default_rng(0), [], bootstrap._draw
    known, novel = random.normal(1, 1, 300).round(1), random.normal(0, 1, 80).round(1)
    monkeypatch.setattr(bootstrap, "_draw", lambda *a: drawn.append(draw(*a)) or drawn[-1])
    found = bootstrap.replicates({"d": {"id": known, "x": novel}}, 20, seed=0)["d", "x"]
    for number, (fpr95, auroc) in enumerate(found):
        counts = [weights[:, number].long().numpy() for weights in drawn]
        expected = scikit_learn(known.repeat(counts[0]), novel.repeat(counts[1]))
        assert (auroc, fpr95) == pytest.approx(expected[:2], abs=1e-6)


def test_intervals_have_the_analytic_width_and_pairing_narrows_them():
    random = np.random.default_rng(0)
    first = {"id": random.normal(1, 1, 800), "x": random.normal(0, 1, 500)}
    second = {name: values + random.normal(0, 0.05, len(values)) for name, values in first.items()}
    results = Results({"a": first, "b": second}, {"average": ["x"]}, bootstrap=1000)
    row, wins = results.rows[0], first["id"][:, None] > first["x"]
    delong = np.sqrt(wins.mean(axis=1).var() / 800 + wins.mean(axis=0).var() / 500)
    width = row["auroc_high"] - row["auroc_low"]
    assert width == pytest.approx(100 * 2 * 1.96 * delong, rel=0.1)
    difference = results.differences("a")[0]
    assert difference["auroc_low"] < difference["auroc"] < difference["auroc_high"]
    assert difference["auroc_high"] - difference["auroc_low"] < width / 5
