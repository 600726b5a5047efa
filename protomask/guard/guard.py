"""A classifier with a fitted detector and a calibrated threshold."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from protomask.data.loaders import Chunking
from protomask.data.pipelines import as_transform
from protomask.data.sets import Selection
from protomask.data.transform import Transform
from protomask.detectors import registry
from protomask.detectors.specs import choose
from protomask.evaluation.evaluator import PLAIN_BATCH_SIZE, plain_evaluator
from protomask.evaluation.inversion import Keeper
from protomask.evaluation.loops import PlainLoop
from protomask.evaluation.steps import Steps
from protomask.guard import conformal
from protomask.guard.core import Core, Verdict
from protomask.guard.doubts import labelled
from protomask.guard.file import read_guard, write_guard
from protomask.guard.onnx_export import export_guard


class Guard(nn.Module):
    """Made by `protomask.fit` or `protomask.load`. It never changes the model.

    Images are a float batch as the model takes it. With a transform, they may also be a uint8
    batch (N x 3 x H x W), PIL images or file names.
    """

    def __init__(self, core: Core) -> None:
        super().__init__()
        self._core, self.classes = core, core.classes

    @property
    def model(self) -> nn.Module:
        return self._core.model

    @property
    def transform(self) -> Transform | None:
        return self._core.panel.transform

    @property
    def detector(self) -> str:
        return registry.name_of(self._core.detector)

    @property
    def settings(self) -> dict[str, Any]:
        """The detector's settings, with the defaults that fitting chose."""
        return registry.settings_of(self._core.detector)

    @property
    def tpr(self) -> float | None:
        return self._core.tpr

    @property
    def confidence(self) -> float | None:
        return self._core.confidence

    @property
    def threshold(self) -> float | None:
        """An image is OOD if its score is below this. None before `calibrate`."""
        return self._core.threshold

    def calibrate(self, loader: Any, tpr: float = 0.95, confidence: float | None = None) -> "Guard":
        """Set the threshold from a set of ID images that neither training nor `fit` has seen.

        It accepts at least `tpr` of new ID images: on average over calibration sets, or, with
        `confidence`, for that share of calibration sets.
        """
        conformal.check_request(tpr, confidence)
        loop, images = PlainLoop(self._core.ready()), Selection().known(loader, role="val")
        steps, chunking = (
            Steps(self._core.panel, None, True),
            Chunking(self.transform, PLAIN_BATCH_SIZE),
        )
        held_out = loop.score(steps, {"id": labelled(images, self.classes)}, chunking)["id"]
        self._core.calibrate(held_out, tpr, confidence)
        return self

    def score(self, images: Any) -> Tensor:
        """The scores alone, which need no calibration."""
        return self._core.classify(self._core.prepared(images))[1]

    def forward(self, images: Any) -> Verdict:
        self._core.require_calibration()
        return self._core(self._core.prepared(images))

    def save(self, path: str | os.PathLike[str]) -> None:
        """One safetensors file. It holds a fingerprint of your model's weights, not the weights."""
        write_guard(self._named(), Path(path))

    def export(self, path: str | os.PathLike[str]) -> None:
        """One ONNX graph from a batch of images to `label`, `score`, `p_value` and `is_ood`."""
        export_guard(self._named(), Path(path))

    def _named(self) -> Core:
        self._core.classes = self.classes  # which the user may have set since
        return self._core


def fit(
    model: nn.Module,
    loader: Any,
    detector: str = "himplos",
    *,
    head: str | None = None,
    transform: Any = None,
    classes: Sequence[str] | None = None,
    **settings: Any,
) -> Guard:
    """Fit a detector to any classifier that ends in `nn.Linear`, in one pass.

    `loader` is the labelled training set, without augmentation: a source of the command line, a
    `Path`, a `Dataset` or a loader. `head` names the last linear layer where it cannot be found.
    `settings` are the detector's, as in `p=50`.
    """
    lineup = choose({detector: settings}).alone()
    train = Selection().train(loader)
    transform, keeper = as_transform(transform, train.native_size), Keeper()
    evaluator = plain_evaluator(model, train, transform, head, classes, keeper.watch)
    run = evaluator.run(lineup, evaluator.aligned(train), {})
    return Guard(Core.fitted(run, evaluator, keeper.images()))


def load(path: str | os.PathLike[str], model: nn.Module | None = None) -> Guard:
    """Open a guard file. `model` is needed unless the file holds the weights.

    A model whose weights are not those that the guard was fitted to is refused.
    """
    return Guard(read_guard(Path(path).expanduser(), model))
