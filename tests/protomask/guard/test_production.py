"""Thresholds by class, what a guard catches, images into ONNX, and drift."""

import json
import pickle
from types import SimpleNamespace

import numpy as np
import onnxruntime
import pytest
import torch
from PIL import Image
from scipy.stats import binomtest

import protomask
from protomask import InputError, Monitor, ProtomaskWarning, Transform
from protomask.data.preprocessing.transform import CROP_MODES
from protomask.guard.deploying.onnx_resize import resized
from protomask.guard.thresholds import Thresholds
from protomask.models.loading.checkpoints import load_classifier
from tests.helpers import CLASSES, colour_images, stripes

MEAN, STD = (0.4, 0.5, 0.6), (0.2, 0.2, 0.2)


def batch(count, seed):
    return torch.from_numpy(colour_images(count, seed)[0]).permute(0, 3, 1, 2)


@pytest.fixture
def guard(world):
    found = load_classifier(world.ckpt)
    return protomask.fit(found.model, world.train, transform=found.spec.transform)


def test_each_class_keeps_the_promise_where_one_threshold_would_not():
    random, labels = torch.Generator().manual_seed(0), torch.arange(398) % 2
    accepted = {True: [], False: []}
    for _ in range(300):
        held_out, new = (torch.randn(398, generator=random).double() + 3 * labels for _ in range(2))
        for per_class, shares in accepted.items():
            _, is_ood = Thresholds(held_out, labels, 2, 0.95, None, per_class)(labels, new)
            shares.append([1 - is_ood[labels == c].double().mean() for c in (0, 1)])
    np.testing.assert_allclose(np.mean(accepted[True], axis=0), 0.95, atol=0.004)
    assert np.mean(accepted[False], axis=0)[0] < 0.91


@pytest.mark.filterwarnings("ignore:The calibration images are unlike")
@pytest.mark.slow
def test_by_class_survives_saving_and_export_and_a_rare_class_is_named(guard):
    held_out = batch(120, 8)[[n for n in range(120) if n % 3 or n < 15]]
    with pytest.warns(ProtomaskWarning, match=r"for 9 calibration images.* blue \(5\)"):
        guard.calibrate(held_out, 0.9, per_class=True)
    known, images = guard(held_out), batch(60, 9)
    verdict = guard(images)
    for label, score, p_value, is_ood in zip(*verdict, strict=True):
        peers = known.score[known.label == label] if label else known.score
        assert p_value.item() == pytest.approx(
            (1 + (peers <= score).sum().item()) / (len(peers) + 1)
        )
        assert is_ood == (score < guard.thresholds[label])
    assert guard.thresholds[0] == guard.threshold != guard.thresholds[1]
    guard.save("a.guard")
    torch.testing.assert_close(protomask.load("a.guard", guard.model)(images), verdict)
    guard.export("a.onnx")
    session = onnxruntime.InferenceSession("a.onnx")
    p_value, is_ood = session.run(["p_value", "is_ood"], {"images": images.numpy()})
    assert is_ood.tolist() == verdict.is_ood.tolist() and np.allclose(p_value, verdict.p_value)


def test_ood_sets_are_counted_and_stored_and_move_nothing(world, cli):
    cli("calibrate", *world.model, "--out", "plain.guard")
    flags = ["--ood", f"grey={world.folder / 'stripes.npz'}", "--out", "a.guard"]
    printed = cli("calibrate", *world.model, *flags).out
    guard = protomask.load("a.guard")
    assert guard.threshold == protomask.load("plain.guard").threshold
    count = int(guard(stripes(23, 2).transpose(0, 3, 1, 2)).is_ood.sum())
    low, high = binomtest(count, 23).proportion_ci()
    expected = {"images": 23, "rejected": count / 23, "low": low, "high": high}
    assert guard.catches == {"grey": pytest.approx(expected)}
    assert f"rejects {100 * count / 23:.1f} % of grey" in printed
    assert all(f"\n{name} " in printed for name in CLASSES)


SIZES = [(32, 32), (7, 90), (1, 1), (333, 500), (75, 41)]


@pytest.mark.parametrize("mode", [None, "grey", *CROP_MODES])
@pytest.mark.parametrize("interpolation", ["bilinear", "bicubic", "lanczos", "hamming"])
def test_the_graphs_resize_gives_pillows_pixels(interpolation, mode):
    transform = Transform((32, 24), MEAN, STD, None, interpolation)
    if mode == "grey":
        transform = Transform(32, 0.5, 0.5, 37, interpolation)
    elif mode:
        transform = Transform(32, MEAN, STD, 37, interpolation, mode)
    for size in SIZES:
        pixels = np.random.default_rng(0).integers(0, 256, (*size, 3), dtype=np.uint8)
        expected = transform.resize(Image.fromarray(pixels))
        error = (resized(torch.from_numpy(pixels), transform)[0].float() - expected).abs()
        assert error.max() <= 1 and error.mean() < 0.05


@pytest.mark.parametrize(("side", "interpolation"), [(None, "bilinear"), (37, "bicubic")])
@pytest.mark.slow
def test_pictures_of_any_size_get_pythons_verdicts_from_onnxruntime(
    side, interpolation, world, cli
):
    flags = ["--transform.shorter_side", side or "null", "--transform.interpolation", interpolation]
    cli("calibrate", *world.model, *flags, "--tpr", 0.6, "--out", "a.guard")
    cli("export", "--guard", "a.guard", "--resize")
    guard, session = protomask.load("a.guard"), onnxruntime.InferenceSession("a.onnx")
    sizes = np.random.default_rng(0).integers(20, 200, (100, 2))
    images = [
        Image.fromarray(x).resize(tuple(s), 0)
        for x, s in zip(colour_images(100, 6)[0], sizes, strict=True)
    ]
    expected = guard(images)
    found = [session.run(["score", "is_ood"], {"image": np.asarray(p)}) for p in images]
    score, is_ood = np.array(found)[:, :, 0].T
    assert (is_ood == expected.is_ood.numpy()).sum() >= 99 and 0 < is_ood.sum() < 100
    np.testing.assert_allclose(score, expected.score, atol=0.02)
    notes = json.loads(session.get_modelmeta().custom_metadata_map["protomask"])
    assert (notes["classes"], notes["threshold"]) == (list(CLASSES), guard.threshold)


def stream(scores):
    return SimpleNamespace(score=np.asarray(scores))


@pytest.mark.parametrize("ties", [False, True])
def test_clean_streams_alarm_within_the_rate_even_on_a_tiny_calibration_set(ties):
    random, alarms = np.random.default_rng(0), 0
    for _ in range(150):
        scores = random.integers(3, size=420).astype(float) if ties else random.normal(size=420)
        alarms += Monitor(np.sort(scores[:20]), 0.1).update(stream(scores[20:]))
    assert alarms <= 15


@pytest.mark.parametrize("clean", [0, 2000])
def test_drift_is_noticed_soon(clean):
    random = np.random.default_rng(1)
    for _ in range(5):
        monitor = Monitor(np.sort(random.normal(size=500)), 0.01)
        assert not monitor.update(stream(random.normal(size=clean)))
        assert monitor.update(stream(random.normal(size=300) - 2.5 * (random.random(300) < 0.3)))
        assert monitor.update(stream([9.0] * 50)) and clean < monitor.alarm_at <= clean + 300


def test_a_monitor_carries_on_from_its_saved_state(guard):
    guard.calibrate(batch(99, 8))
    whole, first = guard.monitor(), guard.monitor()
    clean, grey = guard(batch(30, 9)), guard(stripes(40, 0).transpose(0, 3, 1, 2))
    assert not whole.update(clean) and not first.update(clean)
    first.save("state.json")
    assert whole.update(grey)
    for second in (guard.monitor(state="state.json"), pickle.loads(pickle.dumps(first))):
        assert second.update(grey) and second.state_dict() == whole.state_dict()
    with pytest.raises(InputError, match="another calibration"):
        guard.calibrate(batch(99, 7)).monitor(state="state.json")
