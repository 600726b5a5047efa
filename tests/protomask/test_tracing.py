"""Other threads do not notice that a model is being traced."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

import protomask
from protomask import tracing
from protomask.models.extraction.features import Extractor
from protomask.models.extraction.layout import find_layout
from protomask.models.fast import runtime
from protomask.models.fast.folding import folded_copy
from tests.helpers import small_cnn

IMAGES = torch.randn(60, 3, 8, 8, generator=torch.Generator().manual_seed(0))


def fold(model):
    folded = folded_copy(model, find_layout(model, IMAGES[:2]), IMAGES[:2])
    torch.testing.assert_close(folded(IMAGES), model(IMAGES))


def export_for_the_tuned_path(model):
    runtime.export_graph(Extractor(model, find_layout(model, IMAGES[:2])), IMAGES[:2], ())


def export_a_guard(model):
    protomask.fit(model, IMAGES[:20], "msp").calibrate(IMAGES[20:]).export("guard.onnx")


@pytest.mark.parametrize("trace", [fold, export_for_the_tuned_path, export_a_guard])
def test_another_thread_scores_in_the_middle_of_a_trace(trace):
    other_model = small_cnn(seed=1).eval()
    expected = other_model(IMAGES).amax(dim=1).double()
    guard = protomask.fit(other_model, IMAGES, "max_logit")
    seen = []

    def score():
        return guard.score(IMAGES), type(guard.detector_set), tracing.is_exporting()

    class Interrupted(nn.Module):
        def __init__(self):
            super().__init__()
            self.inner = self.twice = small_cnn()  # on which the exporter would wrap modules

        def forward(self, images):
            with ThreadPoolExecutor(1) as thread:
                seen.append(thread.submit(score))
            return self.inner(images)

    before = nn.Module.__call__, nn.Module.__getattr__
    trace(Interrupted().eval())
    assert seen and (nn.Module.__call__, nn.Module.__getattr__) == before
    for scores, kind, is_exporting in (future.result() for future in seen):
        torch.testing.assert_close(scores, expected)
        assert kind is type(guard.detector_set) and not is_exporting
