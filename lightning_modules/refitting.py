"""Keeping an `OODModule`'s detectors fitted to its classifier's current weights."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from lightning import Trainer

from lightning_modules.measuring import fitted_scorer
from protomask.data.fingerprints import weights_fingerprint
from protomask.data.image_set import ImageSet
from protomask.detectors.specs import Detectors
from protomask.engine.runtime import Runtime
from protomask.engine.scorer import Scorer
from protomask.errors import InputError
from protomask.jobs.choices import DataChoice, ModelChoice
from protomask.jobs.setup import Setup


class Refitter:
    """Fits detectors when they are first needed, and again if the weights or the images change."""

    def __init__(self, model: ModelChoice, train: Any, detectors: Detectors, tuned: bool) -> None:
        self._model, self._detectors, self._tuned = model, detectors, tuned
        self._train, self._has_own_train = train, train is not None
        self._scorer: Scorer | None = None
        #: The weights and the training set that the scorer was fitted to.
        self._fitted_to: tuple[str, int] | None = None

    def scorer_for(self, trainer: Trainer, images: ImageSet) -> Scorer:
        """Return a scorer that is fitted to the current weights. The `images` show the input."""
        data: Any = getattr(trainer, "datamodule", None)
        if not self._has_own_train:
            self._take_training_set(getattr(data, "train_set", trainer.train_dataloader))

        state = weights_fingerprint(self._model.model), id(self._train)
        if self._scorer is None or state != self._fitted_to:
            self._scorer = fitted_scorer(
                self._setup(data, images), self._detectors, images, trainer
            )
            self._fitted_to = state
        self._scorer.detector_set.follow_model()
        return self._scorer

    def _take_training_set(self, offered: Any) -> None:
        if isinstance(offered, Iterator):  # Lightning has already taken some of its batches.
            raise InputError("Give an iterator to OODModule as train=, not to Trainer.fit.")
        if offered is not None:
            self._train = offered

    def _setup(self, data: Any, images: ImageSet) -> Setup:
        """Open the model with the transform and the batches of the Trainer's DataModule, if any."""
        model = self._model
        if model.transform is None and hasattr(data, "transform_for"):
            model = replace(model, transform=data.transform_for(images))
        runtime = Runtime(
            tuned=self._tuned,
            batch_size=getattr(data, "batch_size", None),
            workers=getattr(data, "workers", None),
        )
        return Setup(model, DataChoice(train=self._train), runtime)
