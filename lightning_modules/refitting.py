"""Keep an `OODModule`'s detectors fitted to its classifier's current weights."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

from lightning import Trainer

from lightning_modules.classifier import ClassifierModule
from lightning_modules.measuring import fitted_scorer
from lightning_modules.own_loaders import refuse_preprocessing_hooks, validating
from lightning_modules.saved_detectors import restored_scorer, saved_detectors, saved_transform
from lightning_modules.saved_module import LOSS_CHILDREN
from protomask.data.fingerprints import weights_fingerprint
from protomask.data.image_set import ImageSet
from protomask.detectors.specs import Detectors, choose
from protomask.engine.runtime import Runtime
from protomask.engine.scorer import Scorer
from protomask.errors import InputError
from protomask.jobs.choices import DataChoice, ModelChoice
from protomask.jobs.setup import Setup


class Refitter:
    """Keeps OOD detectors fitted to a classifier's current weights and training images.

    The detectors are fitted on first use, and again when the weights or the images change. Without
    training images, detectors that were fitted earlier can be restored from a checkpoint.
    """

    def __init__(self, model: ModelChoice, train: Any, detectors: Detectors, tuned: bool) -> None:
        self._model, self._detectors, self._tuned = model, detectors, tuned
        self._train, self._has_own_train = train, train is not None
        self._scorer: Scorer | None = None
        #: The hash of the weights and the `id()` of the training set that the scorer was fitted to.
        self._fitted_to: tuple[str, int] | None = None
        self._saved: Mapping[str, Any] | None = None

    def scorer_for(self, trainer: Trainer, images: ImageSet) -> Scorer:
        """Return a `Scorer` whose detectors are fitted to the classifier's current weights.

        `images` supplies sample images, from which the model's input shape can be found.
        """
        data: Any = getattr(trainer, "datamodule", None)
        if not self._has_own_train:
            self._take_training_set(getattr(data, "train_set", trainer.train_dataloader))

        model = self._model.model
        # The detectors do not depend on a loss's weights, which a loaded module may lack.
        without = LOSS_CHILDREN if isinstance(model, ClassifierModule) else ()
        weights = weights_fingerprint(model, without)
        if self._scorer is None or (weights, id(self._train)) != self._fitted_to:
            if self._train is None and self._saved:
                self._scorer = self._restored(self._saved, weights, data, images)
                self._scorer.share_work(trainer.global_rank, trainer.world_size)
            else:
                self._scorer = self._fitted(trainer, data, images)
            self._fitted_to = weights, id(self._train)
        self._scorer.detector_set.follow_model()
        return self._scorer

    def saved(self) -> Mapping[str, Any] | None:
        """Return the fitted detectors as a dict for a checkpoint, or None if there are none."""
        if self._scorer is None or self._fitted_to is None:
            return self._saved
        weights, _ = self._fitted_to
        return saved_detectors(self._scorer, weights)

    def load(self, saved: Mapping[str, Any] | None) -> None:
        """Discard the fitted OOD detectors, and remember `saved`, the ones from a checkpoint.

        The saved detectors are rebuilt on first use, if there are no training images to fit on.
        """
        self._saved, self._scorer, self._fitted_to = saved, None, None

    def _take_training_set(self, offered: Any) -> None:
        if isinstance(offered, Iterator):  # Lightning has already taken some of its batches.
            raise InputError("Give an iterator to OODModule as train=, not to Trainer.fit.")
        if offered is not None:
            self._train = offered

    def _fitted(self, trainer: Trainer, data: Any, images: ImageSet) -> Scorer:
        setup = self._setup(self._model, data, images)
        has_training_set = self._train is not None or setup.selection.benchmark is not None
        if not has_training_set and choose(self._detectors).needs_training_images:
            raise InputError(
                "These detectors have not been fitted. Give OODModule its training set as train=, "
                "or call Trainer.fit first."
            )
        has_transform = self._model.transform is not None
        refuse_preprocessing_hooks(trainer, self._model.model, self._train, has_transform)
        with validating(trainer):
            return fitted_scorer(setup, self._detectors, images, trainer)

    def _restored(
        self, saved: Mapping[str, Any], weights: str, data: Any, images: ImageSet
    ) -> Scorer:
        if saved["weights_fingerprint"] != weights:
            raise InputError(
                "The checkpoint's detectors were fitted to other weights than the model now has. "
                "Give OODModule its training set as train=, so that it can fit them again."
            )
        model = self._model
        if model.transform is None:
            model = replace(model, transform=saved_transform(saved))
        return restored_scorer(saved, self._setup(model, data, images).start(images))

    def _setup(self, model: ModelChoice, data: Any, images: ImageSet) -> Setup:
        """Return a `Setup`, which holds the model and the training images for fitting detectors.

        `data` is the Trainer's DataModule, or None. It supplies the batch size and the number of
        workers. If the model has no preprocessing, the DataModule chooses one to suit `images`.
        """
        if model.transform is None and hasattr(data, "transform_for"):
            model = replace(model, transform=data.transform_for(images))
        runtime = Runtime(
            tuned=self._tuned,
            batch_size=getattr(data, "batch_size", None),
            workers=getattr(data, "workers", None),
        )
        return Setup(model, DataChoice(train=self._train), runtime)
