"""A guard guarantees only what holds, and tells when its calibration set cannot be trusted."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
import torch.nn.functional as F
from PIL import Image
from torch import nn

import protomask
from protomask import InputError, ProtomaskWarning, limits
from protomask.guard.thresholds import Thresholds
from tests.helpers import colour_images, float_batches, small_cnn, stripes, write_folder

pytestmark = pytest.mark.filterwarnings("ignore:The accuracy on the train")


@pytest.fixture(scope="module")
def guard(world):
    return protomask.fit(world.ckpt, world.train)


def test_one_large_class_and_many_small_ones_keep_the_promise_overall():
    random = torch.Generator().manual_seed(0)

    def draw(count):
        is_small = torch.rand(count, generator=random) < 0.3
        labels = torch.randint(1, 41, (count,), generator=random) * is_small
        return torch.randn(count, generator=random).double() - 3 * is_small, labels

    scores, labels = draw(4000)
    rejected = [Thresholds(*draw(600), 41, 0.95, None, True)(labels, scores)[1] for _ in range(40)]
    assert torch.stack(rejected).float().mean() == pytest.approx(0.05, abs=0.006)


@pytest.mark.parametrize(
    ("counts", "guarantee"),
    [
        ((10, 10, 10), "in expectation.\n"),
        ((20, 10, 10), "in each of: blue. The same holds for the other classes taken together."),
        ((20, 20, 10), "in each of: blue, green. The others have no guarantee."),
        ((20, 20, 20), "in expectation, by class."),
    ],
)
def test_only_promises_that_hold_are_printed(counts, guarantee, world, cli):
    images, labels = colour_images(60, 5)
    np.savez("few.npz", images=images[np.arange(60) // 3 < np.array(counts)[labels]])
    assert (
        guarantee
        in cli(
            "calibrate",
            *world.model[:4],
            "--id",
            "few.npz",
            "--per-class",
            "--detector",
            "msp",
            "--out",
            "a.guard",
        ).out
    )


@pytest.mark.parametrize("as_files", [True, False])
def test_blank_pictures_among_the_calibration_set_are_left_out(as_files, guard):
    smooth = colour_images(200, 5)[0][:, :8, :8].repeat(4, axis=1).repeat(4, axis=2)
    smooth[40:60] = np.linspace(60, 120, 20)[:, None, None, None]
    images = write_folder(Path("set"), smooth) if as_files else smooth
    clean = guard.calibrate(np.delete(smooth, np.s_[40:60], axis=0)).threshold
    with pytest.warns(ProtomaskWarning, match="Left out 20 of the 200 .* blank.*40.*49"):
        assert guard.calibrate(images).threshold == pytest.approx(clean, abs=1e-3)


def test_nearly_black_pictures_are_unlike_the_training_set(guard):
    with pytest.raises(protomask.InputError, match=r"unlike the training images"):
        guard.calibrate(colour_images(30, 5)[0] // 40)


def test_scrambled_labels_from_a_loader_are_refused(guard):
    images, labels = colour_images(60, 5)
    with pytest.raises(protomask.InputError, match=r"another order"):
        guard.calibrate([(images, (labels + 1) % 3)])
    assert guard.calibrate([(images, labels + 7)]).threshold is not None


def test_arrays_folders_and_printing(guard, world, monkeypatch):
    guard.calibrate(world.folder / "id.npz")
    files = sorted((world.folder / "noise").iterdir())
    arrays, expected = [np.array(Image.open(file)) for file in files], guard(files).score
    for images in (world.folder / "noise", arrays, np.stack(arrays)):
        torch.testing.assert_close(guard(images).score, expected)
    torch.testing.assert_close(guard(arrays[0]).score, expected[:1], rtol=1e-5, atol=0)
    assert len(str(guard).splitlines()) == 4 and "DenseNet-BC-10" in str(guard)

    monkeypatch.setenv("HOME", str(Path.cwd()))
    guard.save("~/a.guard", weights=True)
    assert protomask.load("~/a.guard").threshold == guard.threshold and not Path("~").exists()
    with pytest.raises(InputError, match=r"is a checkpoint.*protomask\.fit"):
        protomask.load(world.ckpt)


def test_an_adapter_that_is_switched_after_the_fit_changes_nothing():
    class Adapted(nn.Sequential):
        is_on = False

        def forward(self, images):
            return super().forward(2 * images if self.is_on else images)

    model, images = Adapted(*small_cnn()).eval(), float_batches(4, 1)[0][0]
    fitted = protomask.fit(model, float_batches(30, 0))
    model.note = "harmless"
    before = fitted.score(images)
    model.is_on = True
    assert torch.equal(fitted.score(images), before)


def test_a_cosine_head_whose_layer_is_never_called():
    class Cosine(nn.Module):
        def __init__(self):
            super().__init__()
            self.trunk, self.fc = small_cnn()[:7], nn.Linear(24, 3)

        def forward(self, images):
            return F.normalize(self.trunk(images).mean((2, 3))) @ F.normalize(self.fc.weight).T

    model, images = Cosine().eval(), float_batches(4, 1)[0][0]
    scores = protomask.fit(model, float_batches(30, 0), "msp").score(images)
    torch.testing.assert_close(scores.float(), model(images).softmax(1).amax(1))


def test_too_many_features_for_a_covariance_are_refused_at_once():
    model = nn.Sequential(nn.Flatten(), nn.Linear(409_600, 2))
    with pytest.raises(InputError, match=r"1,342 GB\. These fit: himplos"):
        protomask.fit(model, torch.zeros(2, 1, 640, 640), "mahalanobis")


@pytest.mark.slow
def test_exports_that_need_care(world, monkeypatch):
    double = protomask.fit(small_cnn().double(), float_batches(30, 0)).calibrate(
        float_batches(30, 1)
    )
    double.export("a.onnx")
    images = float_batches(4, 2)[0][0]
    (score,) = onnxruntime.InferenceSession("a.onnx").run(["score"], {"images": images.numpy()})
    np.testing.assert_allclose(score, double.score(images), rtol=1e-4)

    monkeypatch.setattr(limits, "ONNX_BYTES", 1000)
    nearest = protomask.fit(world.ckpt, world.train, transform={"interpolation": "nearest"})
    for resize, message in ((True, "other pixels"), (False, "2 GiB")):
        with pytest.raises(InputError, match=message):
            nearest.calibrate(world.folder / "id.npz").export("b.onnx", resize)


@pytest.mark.parametrize("junk", [np.zeros((16, 32, 32, 3), np.uint8), stripes(1, 0).repeat(16, 0)])
def test_many_copies_of_one_frame_count_once(junk, guard):
    images = colour_images(200, 5)[0]
    guard.calibrate(np.concatenate([images, junk]))
    assert len(guard.calibration.scores) <= 201 and guard(stripes(20, 1)).is_ood.all()


def test_gaps_among_probabilities_leave_out_nothing():
    model = small_cnn()
    model[9].weight.data *= 300
    guard = protomask.fit(model, float_batches(30, 0), "msp")
    assert all(
        len(guard.calibrate(float_batches(20, n)).calibration.scores) == 20 for n in range(1, 6)
    )


def test_a_sample_of_the_training_set_gives_the_whole_set_away(world):
    with pytest.raises(InputError, match="30 of the 90 calibration images were also used"):
        protomask.fit(world.ckpt, world.train, train_limit=30).calibrate(world.train)


def test_the_default_is_consensus_unless_himplos_is_given_settings(world, cli, refusal):
    assert protomask.fit(world.ckpt, world.train).detector == "consensus"
    assert protomask.fit(world.ckpt, world.train, p=50).settings["p"] == 50
    flags = ["calibrate", *world.model, "--out", "a.guard"]
    assert "on himplos" in cli(*flags, "--settings.himplos.p", 50).out
    assert "--detector knn" in refusal(*flags, "--settings.knn.k", 3)


@pytest.mark.parametrize("detector", ["consensus", "energy"])
@pytest.mark.parametrize("seed", [2, 5])
def test_featureless_frames_are_refused_though_they_lie_between_the_classes(seed, detector):
    """For a tiny colour classifier, the features of black or grey are near the training mean."""
    torch.manual_seed(seed)
    layers = nn.Conv2d(3, 8, 3), nn.BatchNorm2d(8), nn.ReLU(), nn.AdaptiveAvgPool2d(1)
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(8, 3))
    transform = protomask.Transform(32, (0.5,) * 3, (0.25,) * 3)
    images, labels = map(torch.tensor, colour_images(90, 0))
    images = transform.normalize(images.permute(0, 3, 1, 2))
    optimizer = torch.optim.Adam(model.parameters(), 0.03)
    for _ in range(40):
        optimizer.zero_grad()
        F.cross_entropy(model(images), labels).backward()
        optimizer.step()

    guard = protomask.fit(model.eval(), [(images, labels)], detector, transform=transform)
    good = colour_images(30, 5)[0]
    for frames in (good // 60, good // 20, good // 60 + 88):
        with pytest.raises(InputError, match="unlike the training images"):
            guard.calibrate(frames)
    assert guard.calibrate(good).threshold is not None
