import numpy as np
import pytest
import torch
from hypothesis import given, settings, strategies as st
from scipy.spatial.distance import pdist
from scipy.special import expit
from scipy.stats import iqr
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

from protomask import InputError, Novelty, ProtomaskWarning
from protomask.detectors.fitting import gaussian_process
from tests.helpers import fitted, random_features, random_head

COUNT = 102  # whose pairs are odd in number, and so have one median
CENTRES = 1 + np.random.default_rng(0).normal(size=(4, 32))


def rows(count, seed, classes=(0, 1, 2)):
    labels = np.resize(classes, count)
    return CENTRES[labels] + np.random.default_rng(seed).normal(size=(count, 32)), labels


def auroc(novelty, known, novel):
    scores = novelty.score_samples(np.concatenate([known, novel]))
    return roc_auc_score(np.arange(len(scores)) < len(known), scores)


@pytest.mark.filterwarnings("ignore:To accept")
@parametrize_with_checks([Novelty()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_scores_are_those_of_scikit_learns_gaussian_process():
    (known, labels), other, new = rows(COUNT, 1), rows(4, 2, [3])[0], rows(20, 3, range(4))[0]
    shift = 0.3 * (known / np.linalg.norm(known, axis=1, keepdims=True)).mean(axis=0)

    def placed(x):
        length = np.linalg.norm(x, axis=1, keepdims=True)
        direction = x / length - shift
        return np.hstack(
            [direction / np.linalg.norm(direction, axis=1, keepdims=True), np.log(length) / 2]
        )

    kernel = RBF(np.percentile(pdist(placed(known)), 50, method="lower") / 6**0.5)
    inputs, targets = (
        placed(np.vstack([known, other])),
        np.vstack([np.eye(3)[labels], np.full((4, 3), -4)]),
    )

    def posterior(kept, values, at):
        process = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None)
        mean, std = process.fit(inputs[kept], values[kept]).predict(at, return_std=True)
        return mean.reshape(len(at), -1).max(axis=1), std.reshape(len(at), -1)[:, 0] ** 2 + 0.01

    every, ones = np.arange(len(inputs)), np.ones(len(inputs))
    others = [np.delete(every[:COUNT], at) for at in range(COUNT)]
    log_variances = np.log([posterior(o, ones, inputs[[at]])[1][0] for at, o in enumerate(others)])

    def tests(kept, at):
        mean, variance = posterior(kept, ones, at)
        near = kernel(at, inputs[kept])
        usual = near**2 @ log_variances[kept] / (near**2).sum(axis=1)
        output, _ = posterior(np.r_[kept, every[COUNT:]], targets, at)
        beyond = np.minimum(np.log(near.max(axis=1)) + 3, 0)
        return np.c_[
            output + 0.4 * (usual - np.log(variance)), mean + 1.5 * (1.01 - variance) + 0.1 * beyond
        ]

    left_out = np.concatenate([tests(kept, inputs[[at]]) for at, kept in enumerate(others)])
    reference = np.maximum(left_out, np.sort(left_out, axis=0)[2])

    def scores(values):
        ranks = expit((values[:, None] - reference) / (0.1 * iqr(left_out, axis=0))).mean(axis=1)
        return -np.sqrt(2 * (1 - np.log((ranks / [0.6, 0.4]).min(axis=1))))

    novelty = Novelty().fit(known, labels, other=other)
    expected = scores(tests(every[:COUNT], placed(new)))
    np.testing.assert_allclose(novelty.score_samples(new), expected, atol=2e-3)
    np.testing.assert_allclose(novelty.training_scores_, scores(left_out), atol=2e-3)
    assert novelty.offset_ == pytest.approx(np.sort(scores(left_out))[4], abs=2e-3)


@pytest.mark.parametrize("exact_rows", [3000, 100])
def test_a_row_is_judged_as_if_its_group_were_absent(exact_rows, monkeypatch):
    monkeypatch.setattr(gaussian_process, "EXACT_ROWS", exact_rows)
    known, labels = rows(300, 1)
    shots = known.repeat(3, axis=0) + np.random.default_rng(2).normal(0, 0.1, (900, 32))
    novelty = Novelty(tpr=0.9).fit(shots, labels.repeat(3))
    assert np.mean(novelty.predict(rows(2000, 3)[0]) == 1) == pytest.approx(0.9, abs=0.05)


@settings(max_examples=25)
@given(st.integers(0, 400), st.floats(0, 1), st.sampled_from([30, 120, 300]), st.booleans())
def test_no_examples_let_far_rows_in(count, likeness, size, has_labels):
    """The examples may be anything from another class to the known ones themselves."""
    (known, labels), far = rows(size, 1), np.random.default_rng(3).normal(-1, 1.5, (100, 32))
    examples = likeness * rows(count, 4)[0] + (1 - likeness) * rows(count, 5, [3])[0]
    novelty = Novelty().fit(known, labels if has_labels else None, other=examples)
    by_held_out = np.quantile(novelty.score_samples(rows(200, 2)[0]), 0.05)
    assert np.mean(novelty.score_samples(far) < min(novelty.offset_, by_held_out)) >= 0.96


def test_few_rows_are_cross_fitted_to_the_target():
    new = rows(200, 0)[0]
    shares = [np.mean(Novelty().fit(*rows(39, seed)).predict(new) == 1) for seed in range(1, 16)]
    assert np.mean(shares) == pytest.approx(0.95, abs=0.025)


TABLES = {
    "each row twice": lambda x: x,
    "a constant column": lambda x: np.c_[x, np.full(len(x), 1.7e9)],
    "a large offset": lambda x: x + 1e6,
    "two centred columns": lambda x: x[:, :2],
    "float32": lambda x: (x[:, :5] + 300).astype(np.float32),
}


@pytest.mark.parametrize("name", TABLES)
def test_plain_tables(name):
    form, random = TABLES[name], np.random.default_rng(0)
    known, new = random.normal(size=(2, 400, 20))
    novelty = Novelty().fit(form(known.repeat(2 if "twice" in name else 1, axis=0)))
    assert np.mean(novelty.predict(form(new)) == 1) > 0.9
    assert (novelty.predict(form(new + 8)) == -1).all()
    assert name == "each row twice" or np.mean(novelty.predict(form(0.2 * new)) == 1) > 0.9


def test_it_flags_outliers_as_scikit_learns_detectors_do():
    known, labels = rows(300, 1)
    known[:10] = -9 + 5 * np.random.default_rng(2).normal(size=(10, 32))
    flags = (novelty := Novelty()).fit_predict(known)
    assert (flags[:10] == -1).all() and np.mean(flags[10:] == 1) > 0.92
    assert novelty.predict(known[::-1][:1]) == flags[-1]
    with pytest.raises(InputError, match="other="):
        novelty.fit(known, np.where(labels, 1, -1))
    with pytest.warns(ProtomaskWarning, match="accepts about 91 %"):
        novelty.fit(known[10:20])
    assert (novelty.predict(known[:10]) == -1).all() and (novelty.predict(known[10:20]) == 1).all()


@pytest.mark.parametrize("exact_rows", [3000, 100])
def test_new_rows_are_accepted_as_promised_and_strangers_are_not(exact_rows, monkeypatch):
    monkeypatch.setattr(gaussian_process, "EXACT_ROWS", exact_rows)
    monkeypatch.setattr(gaussian_process, "LANDMARKS", 80)
    novelty, known, novel = (
        Novelty(tpr=0.9).fit(*rows(900, 1)),
        rows(3000, 2)[0],
        rows(300, 3, [3])[0],
    )
    assert np.mean(novelty.predict(known) == 1) == pytest.approx(0.9, abs=0.03)
    assert auroc(novelty, known, novel) > 0.97 and (novelty.predict(20 * known) == -1).all()


def test_examples_help_and_a_pipeline_takes_it():
    known, near = rows(300, 2)[0], rows(300, 3, [0])[0] + 0.5 * CENTRES[3] - 0.5
    plain, taught = (Novelty().fit(*rows(150, 1), other=other) for other in (None, near[:5]))
    assert auroc(taught, known, near[5:]) > auroc(plain, known, near[5:]) + 0.03
    pipeline = make_pipeline(StandardScaler(), Novelty()).fit(*rows(150, 1))
    assert auroc(pipeline, known, rows(100, 3, [3])[0]) > 0.9


def test_the_detector_of_that_name_gives_the_same_scores():
    head = random_head()
    (train, labels), (new, _) = random_features(head, 100, 1), random_features(head, 10, 2)
    expected = Novelty().fit(train.pooled, labels).score_samples(new.pooled)
    torch.testing.assert_close(
        fitted("novelty", head, train, labels)(new),
        torch.tensor(expected).float(),
        rtol=0,
        atol=1e-4,
    )
