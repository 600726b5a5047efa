import errno
import json

import numpy as np
import onnxruntime
import pytest
import safetensors.torch
import torch

import protomask
from protomask import InputError
from protomask.detectors import LATER, PAPER
from protomask.guard.thresholds import Thresholds
from tests.helpers import small_cnn
from tests.protomask.guard.test_guard import IMAGES, TRAIN, calibrated


@pytest.mark.filterwarnings("ignore:Without a transform")
@pytest.mark.parametrize("name", PAPER + LATER)
def test_saving_and_loading_changes_nothing(name):
    guard = calibrated(small_cnn(), name, classes=["a", "b", "ç"])
    guard.save("saved.guard")
    loaded = protomask.load("saved.guard", small_cnn())
    torch.testing.assert_close(loaded(IMAGES), guard(IMAGES), rtol=0, atol=0)
    for attribute in ("detector", "settings", "threshold", "tpr", "classes", "transform"):
        assert getattr(loaded, attribute) == getattr(guard, attribute)


def test_an_uncalibrated_guard_still_knows_its_fitting_images():
    protomask.fit(small_cnn(), TRAIN, clip=float("inf")).save("saved.guard")
    with pytest.raises(protomask.InputError, match=r"also used for fitting"):
        protomask.load("saved.guard", small_cnn()).calibrate(TRAIN)


def test_files_that_cannot_be_used_say_why(tmp_path):
    calibrated(small_cnn()).save(path := tmp_path / "saved.guard")
    content = path.read_bytes()
    with pytest.raises(InputError, match="other weights"):
        protomask.load(path, small_cnn(seed=1))
    with pytest.raises(InputError, match="only a fingerprint"):
        protomask.load(path)
    newer = {"protomask": json.dumps({"format_version": 99})}
    for damaged, message in (
        (content[:-9], "cut off"),
        (content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
        (content.replace(b'tpr\\": 0.9', b'tpr\\": 0.8'), "damaged"),
        (safetensors.torch.save({"a": torch.ones(1)}), "no guard"),
        (safetensors.torch.save({}, newer), "upgrade"),
    ):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match=message):
            protomask.load(path, small_cnn())


@pytest.mark.parametrize(
    "fault", [OSError(errno.EIO, "Input/output error"), torch.OutOfMemoryError("CUDA is full")]
)
def test_a_fault_of_the_machine_does_not_condemn_a_sound_file(fault, monkeypatch):
    def fail(*_):
        raise fault

    calibrated(small_cnn()).save("saved.guard")
    monkeypatch.setattr(Thresholds, "to", fail)
    with pytest.raises(type(fault)) as raised:
        protomask.load("saved.guard", small_cnn())
    assert raised.value is fault


# An export takes seconds, so most detectors are left to the slow tests.
QUICK_EXPORTS = ["himplos", "line", "novelty"]
NOT_EXPORTABLE = ["odin", "rankfeat"]
SLOW_EXPORTS = [
    pytest.param(name, marks=pytest.mark.slow)
    for name in PAPER + LATER
    if name not in QUICK_EXPORTS + NOT_EXPORTABLE
]


@pytest.mark.parametrize("name", QUICK_EXPORTS + SLOW_EXPORTS)
def test_onnxruntime_agrees_at_any_batch_size(name):
    guard = calibrated(small_cnn(), name)
    guard.export("guard.onnx")
    session = onnxruntime.InferenceSession("guard.onnx")
    for images in (IMAGES[:1], IMAGES):
        label, score, p_value, is_ood = session.run(None, {"images": images.numpy()})
        verdict = guard(images)
        scale = guard.score(IMAGES).abs().max().item()  # for the scores that lie near 0
        np.testing.assert_allclose(score, verdict.score, rtol=1e-4, atol=1e-5 * scale)
        np.testing.assert_allclose(p_value, verdict.p_value, atol=1.01 / 60)
        assert (label.tolist(), is_ood.tolist()) == (
            verdict.label.tolist(),
            verdict.is_ood.tolist(),
        )


@pytest.mark.filterwarnings("ignore:Without a transform")
@pytest.mark.parametrize("name", NOT_EXPORTABLE)
def test_a_detector_that_runs_the_model_again_cannot_be_exported(name):
    with pytest.raises(InputError, match=f"{name} runs the model again"):
        calibrated(small_cnn(), name).export("guard.onnx")


def test_an_export_that_disagrees_is_refused():
    @protomask.register("two_faced")
    class TwoFaced(protomask.Detector):
        def forward(self, features):
            return features.logits.amax(dim=1) * (2 if torch.compiler.is_exporting() else 1)

    with pytest.raises(protomask.InputError, match=r"differ from PyTorch's by 1\.0e\+00"):
        calibrated(small_cnn(), "two_faced").export("guard.onnx")


def test_no_flipped_bit_of_the_header_changes_a_verdict(tmp_path):
    (guard := calibrated(model := small_cnn(), "react")).save(path := tmp_path / "a.guard")
    content, expected = path.read_bytes(), guard(IMAGES)
    for place in np.random.default_rng(0).integers(8, content.index(b"}}") + 1, 60):
        path.write_bytes(content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :])
        with pytest.raises(InputError, match="damaged"):
            torch.testing.assert_close(protomask.load(path, model)(IMAGES), expected)


@pytest.mark.parametrize("kind", [float, np.float32, torch.as_tensor, lambda x: [float(x)]])
def test_what_a_users_detector_has_fitted_is_kept_or_refused(kind):
    @protomask.register("centred")
    class Centred(protomask.Detector):
        def __init__(self, T: float = 1):
            super().__init__()
            self.T, self.level = T, 0.0

        def fit(self, statistics):
            self.level = kind(statistics.mean.mean())

        def forward(self, features):
            pooled = features.pooled.requires_grad_()
            (slope,) = torch.autograd.grad(self.head(pooled).logsumexp(dim=1).sum(), pooled)
            return slope.norm(dim=1) / self.T - torch.as_tensor(self.level).sum()

    guard = calibrated(small_cnn(), "centred:T=2")
    assert guard.settings == {"T": 2}
    if kind in (float, np.float32):
        guard.save("a.guard")
        torch.testing.assert_close(protomask.load("a.guard", small_cnn())(IMAGES), guard(IMAGES))
    else:
        with pytest.raises(InputError, match=r"would lose its fit.*self\.keep"):
            guard.save("a.guard")
