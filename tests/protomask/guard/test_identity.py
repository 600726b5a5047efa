"""A guard answers for the model that it was fitted to, and for no other."""

import copy
import threading

import numpy as np
import onnxruntime
import pytest
import timm
import torch
import torch.nn.functional as F
from torch import nn

import protomask
from protomask import InputError
from tests.helpers import float_batches, small_cnn
from tests.protomask.guard.test_guard import IMAGES, TRAIN, calibrated


class LoRA(nn.Linear):
    """Merges its update into the weight for evaluation, and takes it out again for training."""

    def __init__(self):
        super().__init__(24, 3)
        self.update, self.merged = nn.Parameter(torch.randn(3, 24) / 3), False

    def train(self, mode=True):
        if mode == self.merged:
            with torch.no_grad():
                self.weight += -self.update if mode else self.update
            self.merged = not mode
        return super().train(mode)

    def forward(self, features):
        return super().forward(features) + (0 if self.merged else F.linear(features, self.update))


def test_a_layer_whose_train_does_work_gets_its_mode_back_through_it():
    model = small_cnn()
    model[9] = LoRA()
    guard = calibrated(model.train(), "energy")
    scores = [guard.score(IMAGES) for _ in range(3)]
    guard.save("a.guard")
    assert not model[9].merged
    model[9](torch.ones(1, 24)).sum().backward()
    assert model[9].update.grad is not None
    expected = model.eval()(IMAGES).logsumexp(dim=1).detach()
    for found in (*scores, guard.score(IMAGES), protomask.load("a.guard", model).score(IMAGES)):
        np.testing.assert_allclose(found, expected, rtol=1e-5)


def fused_step(model):
    model(IMAGES).sum().backward()
    torch.optim.AdamW(model.parameters(), fused=True).step()


@pytest.mark.parametrize(
    "change",
    [
        fused_step,
        lambda model: model.load_state_dict(small_cnn(seed=1).state_dict(), assign=True),
        lambda model: model[0].weight.data.mul_(2),
        lambda model: model.train()(3 * IMAGES),
        lambda model: model.__setitem__(3, nn.MaxPool2d(2)),
        lambda model: model.half(),
    ],
)
def test_nothing_that_is_done_to_the_model_changes_its_guard(change):
    (fitted := calibrated(model := small_cnn())).save("a.guard")
    loaded, expected = protomask.load("a.guard", model), fitted(IMAGES)
    change(model)
    for guard in (fitted, loaded, copy.deepcopy(fitted)):
        torch.testing.assert_close(guard(IMAGES), expected, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_model_with_a_lock_and_a_computed_weight_is_copied():
    model = small_cnn()
    model.lock = threading.Lock()
    nn.utils.weight_norm(model[0])
    expected = model(IMAGES).logsumexp(dim=1).detach()
    np.testing.assert_allclose(calibrated(model, "energy").score(IMAGES), expected, rtol=1e-5)


def test_another_network_with_the_same_weights_is_refused():
    calibrated(small_cnn()).save("a.guard")
    other = small_cnn()
    other[3] = nn.MaxPool2d(2)
    with pytest.raises(InputError, match="another network"):
        protomask.load("a.guard", other)


def test_a_model_that_draws_at_test_time_has_no_probe():
    model = small_cnn()
    model[8].register_forward_hook(lambda module, inputs, output: F.dropout(output, 0.5))
    calibrated(model).save("a.guard")
    assert protomask.load("a.guard", model).tpr == 0.9


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_a_guard_in_half_precision_scores_saves_and_exports(dtype):
    guard = calibrated(small_cnn(), "himplos")
    expected = guard.score(IMAGES)
    guard.to(dtype).save("a.guard")
    guard.export("a.onnx")
    (exported,) = onnxruntime.InferenceSession("a.onnx").run(["score"], {"images": IMAGES.numpy()})
    loaded = protomask.load("a.guard", small_cnn().to(dtype))
    for found in (guard(IMAGES).score, loaded.score(IMAGES.to(dtype)), exported):
        np.testing.assert_allclose(found, expected, atol=0.03)
    assert next(guard.model.parameters()).dtype == dtype


def test_a_vit_given_another_size_names_both():
    model = timm.create_model("test_vit", num_classes=3, img_size=32)
    guard = protomask.fit(model, float_batches(6, 0, side=32))
    with pytest.raises(InputError, match="3 x 8 x 8; it was fitted on 3 x 32 x 32"):
        guard.score(TRAIN[0][0])


def test_the_export_of_a_branching_model_is_refused(capfd):
    class Branching(nn.Sequential):
        def forward(self, images):
            if images.mean() > 100:
                images = images / 255
            return super().forward(images)

    with pytest.raises(InputError, match="branches on its input"):
        calibrated(Branching(*small_cnn())).export("a.onnx")
    assert capfd.readouterr() == ("", "")
