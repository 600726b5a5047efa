import math

import numpy as np
import pytest
import torch
from hypothesis import given, strategies as st
from scipy.linalg import orth
from scipy.special import logsumexp
from sklearn.covariance import LedoitWolf

import protomask
from protomask.detectors import LATER, PAPER
from protomask.detectors.registry import DETECTORS, create, settings_of
from protomask.models.extraction.features import Features, rows_of
from protomask.models.extraction.heads import Head
from tests.helpers import fitted, float_batches, random_features, random_head, small_cnn
from tests.protomask.detectors.reference import Reference, unit

HEAD = random_head()
TRAIN, LABELS = random_features(HEAD, 300, seed=1)
TEST, _ = random_features(HEAD, 30, seed=2)
FROM_FEATURES = [name for name in PAPER + LATER if name not in ("odin", "rankfeat")]
CASES = [
    ("msp", {}),
    ("energy", {}),
    ("mahalanobis", {}),
    ("bats", {"width": 0.8}),
    ("dice", {"p": 70}),
    ("react", {"clip": 1.1}),
    ("dice_react", {"p": 90, "clip": 1.0}),
    ("line", {"pa": 10, "pw": 90, "clip": 1.0}),
    ("line", {"pa": 90, "pw": 10, "clip": 1.0, "smoothing": True}),
    ("line", {"pa": 0, "pw": 0, "clip": 2.0}),
    ("himplos", {"p": 60, "clip": 1.6}),
    ("himplos", {"p": 0, "clip": 1.6}),
    ("himplos", {"p": 100, "clip": math.inf}),
    ("himplos", {"p": 30, "clip": 1.0, "smoothing": False}),
    ("himplos", {"p": 60, "clip": 1.6, "score": "msp"}),
    ("max_logit", {}),
    ("gen", {"m": 100}),
    ("gen", {"m": 3}),
    ("ash", {"p": 90}),
    ("scale", {"p": 85}),
    ("knn", {"k": 7}),
    ("mahalanobis_pp", {}),
    ("rmds", {}),
    ("vim", {}),
    ("fdbd", {}),
    ("nnguide", {"k": 4}),
    ("nci", {"alpha": 0.01}),
    ("she", {}),
    ("vra", {"lower": 60, "upper": 90}),
    ("gradnorm", {"temperature": 2}),
    ("kl_matching", {}),
    ("mcm", {"temperature": 0.5}),
    ("catalyst", {"cap": 3, "clip": 1.1}),
]


def test_every_detector_has_a_reference():
    assert (
        {name for name, _ in CASES} | {"odin", "rankfeat", "fusion", "consensus", "novelty"}
        == set(DETECTORS) - {"patches"}
        == {*PAPER, *LATER}
    )


@pytest.mark.parametrize(("name", "settings"), CASES)
def test_scores_equal_the_naive_reference(name, settings):
    expected = Reference(HEAD, TRAIN, LABELS).scores(name, TEST, **settings)
    scores = fitted(name, HEAD, TRAIN, LABELS, **settings)(TEST)
    np.testing.assert_allclose(scores, expected, rtol=2e-5, atol=2e-5)


def test_fusion_equals_its_formula():
    reference = Reference(HEAD, TRAIN, LABELS)
    order = torch.randperm(300, generator=torch.Generator().manual_seed(0))
    held_out, rest = rows_of(TRAIN, order[:60]), rows_of(TRAIN, order[60:])

    def directions(features):
        return np.hstack([unit(x.double().numpy()) for x in (features.pooled, features.moments)])

    rows, classes = directions(rest), rest.logits.argmax(dim=1).numpy()
    means = np.stack([rows[classes == label].mean(axis=0) for label in range(5)])
    covariance = np.cov((rows - means[classes]).T, bias=True)
    ridge = 1e-3 * (covariance.diagonal() + 1e-3 * covariance.diagonal().mean())
    precision = np.linalg.inv(covariance + np.diag(ridge))

    def terms(features):
        offset = directions(features) - means[features.logits.argmax(dim=1)]
        peak = features.peaks.mean(dim=1).numpy()
        evidence = reference.scores("himplos", features, p=0, clip=np.percentile(TRAIN.pooled, 95))
        typicality = -np.log(((offset @ precision) * offset).sum(axis=1))
        return np.stack([evidence, typicality, peak, peak / features.pooled.mean(dim=1).numpy()], 1)

    low, median = np.percentile(terms(held_out), [5, 50], axis=0)
    z = ((terms(TEST) - median) / (median - low)).T
    expected = z[0] + np.minimum(0, z[1]) / 2 + z[2] / 4 + z[3] / 4
    np.testing.assert_allclose(fitted("fusion", HEAD, TRAIN, LABELS)(TEST), expected, atol=2e-3)


def test_consensus_equals_its_formula():
    reference = Reference(HEAD, TRAIN, LABELS)
    order = torch.randperm(300, generator=torch.Generator().manual_seed(0))
    held_out, rest, labels = (
        rows_of(TRAIN, order[:60]),
        rows_of(TRAIN, order[60:]),
        LABELS[order[60:]],
    )

    def means(rows, labels):
        return np.stack([rows[labels == label].mean(axis=0) for label in range(5)])

    def log_distance(features, parts, standardise):
        rows, new = (
            np.hstack([unit(getattr(f, p).numpy()) for p in parts]) for f in (rest, features)
        )
        centres = means(rows, labels)
        variance = (rows - centres[labels]).var(axis=0)
        scale = np.sqrt(variance + 0.01 * variance.mean()) if standardise else 1
        gaussian = LedoitWolf(assume_centered=True).fit((rows - centres[labels]) / scale)
        return np.log(gaussian.mahalanobis((new - centres[features.logits.argmax(dim=1)]) / scale))

    def terms(features, prototypes):
        logits, pooled = features.logits.numpy(), features.pooled.numpy()
        cosine = (unit(pooled) * unit(prototypes)[logits.argmax(axis=1)]).sum(axis=1)
        return np.stack(
            [
                logsumexp(cosine[:, None] * (logits - logits.mean(axis=1, keepdims=True)), axis=1),
                reference.scores("fdbd", features),
                -np.log(-reference.scores("gen", features, m=100)),
                cosine,
                -log_distance(features, ["pooled"], False),
                -log_distance(features, ["pooled", "moments"], True),
                features.peaks.mean(dim=1).numpy() / pooled.mean(axis=1),
            ],
            axis=1,
        )

    scales = terms(held_out, means(rest.pooled.numpy(), labels))
    found = terms(TEST, means(TRAIN.pooled.numpy(), LABELS))
    z = ((found - scales.mean(axis=0)) / scales.std(axis=0, ddof=1)).T
    span = orth((HEAD.weight[1:] - HEAD.weight[0]).numpy().T)
    r = (TRAIN.pooled.numpy() @ span).var(axis=0).sum() / TRAIN.pooled.numpy().var(axis=0).sum()
    expected = z[0] + r * (z[1] + z[2]) / 2 + (1 - r) * (z[3] + z[4])
    expected += np.minimum(0, z[5] + 1) + np.minimum(0, z[6])
    np.testing.assert_allclose(fitted("consensus", HEAD, TRAIN, LABELS)(TEST), expected, atol=2e-3)


def test_consensus_ignores_a_constant_on_all_logits_and_works_from_three_images_a_class():
    head = Head(HEAD.weight, HEAD.bias - 12)
    train, test = (f._replace(logits=f.logits - 12) for f in (TRAIN, TEST))
    expected = fitted("consensus", HEAD, TRAIN, LABELS)(TEST)
    torch.testing.assert_close(
        fitted("consensus", head, train, LABELS)(test), expected, rtol=0, atol=1e-3
    )
    few = fitted("consensus", HEAD, rows_of(TRAIN, slice(15)), LABELS[:15])
    odd = TEST.pooled.flip(1)
    assert (
        protomask.ood_metrics(few(TEST), few(TEST._replace(pooled=odd, logits=HEAD(odd)))).auroc
        > 0.7
    )


def test_fusion_adapts_to_the_models_scale():
    head = Head(HEAD.weight / 100, HEAD.bias)
    train, test = (
        Features(100 * f.pooled, f.logits, 100 * f.peaks, f.moments / 9) for f in (TRAIN, TEST)
    )
    expected = fitted("fusion", HEAD, TRAIN, LABELS)(TEST)
    torch.testing.assert_close(
        fitted("fusion", head, train, LABELS)(test), expected, rtol=0, atol=2e-3
    )


def test_himplos_keeps_137_of_342_features():
    head = random_head(width=342)
    detector = fitted("himplos", head, *random_features(head, 10, 0), p=60)
    assert detector.mask.sum(dim=1).tolist() == [137] * 5


def test_msp_does_not_round_to_one():
    logits = torch.tensor([[20.0, 0], [25.0, 0]])
    low, high = create("msp")(Features(logits, logits))
    assert low < high < 1


def test_mahalanobis_holds_where_eigenvalues_span_1e10():
    scale = torch.logspace(0, -5, 40)
    train, test = (f._replace(pooled=f.pooled * scale) for f in (TRAIN, TEST))
    expected = Reference(HEAD, TRAIN, LABELS).scores("mahalanobis", TEST)  # scale changes nothing
    np.testing.assert_allclose(fitted("mahalanobis", HEAD, train, LABELS)(test), expected, 1e-4)


def test_the_default_clip_is_the_95th_percentile_at_any_scale():
    for scale in (1e-3, 1, 1e4):
        train = TRAIN._replace(pooled=TRAIN.pooled * scale)
        clip = settings_of(fitted("himplos", HEAD, train, LABELS))["clip"]
        assert clip == pytest.approx(np.percentile(train.pooled, 95), rel=1e-3)


@pytest.mark.parametrize("name", FROM_FEATURES)
def test_scores_stay_finite_on_degenerate_features(name):
    head = random_head(width=512)
    train, labels = random_features(head, 20, 0)
    train.pooled[:, 7] = 0
    test, _ = random_features(head, 3, 1)
    for column in test[:4]:
        column[0] = 0
    test.logits[0] = head.bias
    assert fitted(name, head, train, labels)(test).isfinite().all()
    assert fitted(name, head, rows_of(train, slice(5)), labels[:5])(test).isfinite().all()


@pytest.mark.parametrize("name", FROM_FEATURES)
def test_scores_do_not_depend_on_the_batch(name):
    detector = fitted(name, HEAD, TRAIN, LABELS)
    whole = detector(TEST)

    @given(st.lists(st.integers(0, 29), min_size=1, max_size=9))
    def check(rows):
        torch.testing.assert_close(detector(rows_of(TEST, rows)), whole[rows], rtol=1e-5, atol=1e-5)

    check()


@pytest.mark.parametrize("name", FROM_FEATURES)
def test_signed_features_are_handled_or_refused_with_the_reason(name):
    train, test = (f._replace(pooled=f.pooled - 0.5) for f in (TRAIN, TEST))
    if name in ("ash", "scale"):
        with pytest.raises(protomask.InputError, match="signed features"):
            fitted(name, HEAD, train, LABELS)
    else:
        scores = fitted(name, HEAD, train, LABELS)(test)
        assert scores.isfinite().all() and len(scores.unique()) == len(scores)


def test_line_keeps_no_table_of_masks():
    head = Head(torch.randn(50, 30))
    detector = fitted("line", head, *random_features(head, 100, 0))
    assert max(buffer.numel() for buffer in detector.buffers()) == 50 * 30


def test_odin_equals_a_finite_difference_reference():
    model, train = small_cnn(), float_batches(6, 0, side=4)
    transform = protomask.Transform(4, (0, 0, 0), (0.2, 0.3, 0.4))
    guard = protomask.fit(model, train, "odin", transform=transform, eps=0.01, temperature=10)
    image, exact = train[0][0][:1], small_cnn().double().requires_grad_(False)
    x, label = image.double(), model(image).argmax()
    steps = 1e-6 * torch.eye(48).double().view(48, 3, 4, 4)
    up, down = (-(exact(x + s * steps) / 10).log_softmax(1)[:, label] for s in (1, -1))
    moved = x - 0.01 * (up - down).sign().view_as(x) / torch.tensor(transform.std).view(3, 1, 1)
    expected = (exact(moved) / 10).softmax(1).max()
    with torch.inference_mode():
        assert guard.score(image).item() == pytest.approx(expected.item(), abs=1e-7)
    assert expected > (exact(x) / 10).softmax(1).max() + 1e-5
    assert all(parameter.grad is None for parameter in model.parameters())


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("himplo", {}, "Did you mean 'himplos'"),
        ("himplos", {"clipp": 1}, "Did you mean 'clip'"),
        ("himplos", {"p": 101}, "from 0 to 100"),
        ("himplos", {"p": "nan"}, "is a number"),
        ("himplos", {"clip": -1}, "above 0"),
        ("himplos", {"score": "msb"}, "energy or msp or odin"),
        ("himplos", {"smoothing": 3}, "true or false"),
        ("knn", {"k": 2.5}, "whole number"),
    ],
)
def test_wrong_settings_are_named(name, settings, message):
    with pytest.raises(protomask.InputError, match=message):
        create(name, settings)


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(protomask.InputError, match="already"):
        protomask.register("energy")(type("Mine", (protomask.Detector,), {}))


def test_fdbd_without_its_table_of_all_pairs_gives_the_same_scores(monkeypatch):
    head = random_head()
    (train, labels), (new, _) = random_features(head, 100, 1), random_features(head, 30, 2)
    expected = fitted("fdbd", head, train, labels)(new)
    monkeypatch.setattr("protomask.detectors.methods.fdbd._MOST_TABULATED", 1)
    torch.testing.assert_close(fitted("fdbd", head, train, labels)(new), expected)
