"""The LightningModule that fits OOD detectors to a classifier and evaluates them."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import torch
from lightning import Callback
from lightning.pytorch.callbacks import ProgressBar
from torch import Tensor, nn

from lightning_modules.averaging import callbacks_of
from lightning_modules.classifier import ClassifierModule
from lightning_modules.construction import RecordedModule
from lightning_modules.figures import (
    Metrics,
    check_spelling,
    log_results,
    metrics_to_log,
    resamples_for,
)
from lightning_modules.ood_checkpoint import add_entry, as_plain, entry_of
from lightning_modules.ood_loading import loaded_module
from lightning_modules.refitting import Refitter
from protomask.data.batching import Batch, Prefetcher
from protomask.data.image_set import ImageSet
from protomask.data.sets import SHIFTED, Selection, Sets, shifted_among
from protomask.data.streams import as_set, distributed_sampler
from protomask.detectors.specs import Detectors, choose, names_of
from protomask.engine.classes import aligned
from protomask.engine.scorer import Scorer
from protomask.errors import InputError
from protomask.evaluation.comparison import results_of, warn_if_misleading
from protomask.evaluation.results import Results
from protomask.evaluation.tuning import refuse_grids_on_test_sets
from protomask.files import PathName
from protomask.jobs.choices import ModelChoice


class OODModule(RecordedModule):
    """A LightningModule that fits OOD detectors to a trained classifier and evaluates them.

    It computes the same metrics as `protomask.evaluate`. `Trainer.test` and `Trainer.validate` take
    an `OODDataModule`, or a dict of loaders in which the in-distribution loader is named `id`. They
    log the metrics as fractions, under `DETECTOR/SET/METRIC`. SET is the name of an OOD dataset, or
    `average` for the mean. They also log the classifier's accuracy as `id/accuracy`, and send score
    histograms to a TensorBoard logger.

    `Trainer.predict` returns a dict for each batch. It holds each detector's scores under the
    detector's name, and the predicted classes under `label`.

    The detectors are fitted when they are first needed, and again if the classifier's weights
    change. They are saved in checkpoints. This module never trains the classifier: `Trainer.fit`
    only fits the detectors on the training loader.

    Args:
        model: The classifier, as a `ClassifierModule`, any other `nn.Module`, or the path of a
            checkpoint.
        train: The labelled training images, without augmentation, as a loader or any other dataset.
            The detectors are fitted on them. The default is the DataModule's training set, or the
            loader that was passed to `Trainer.fit`.
        detectors: The detectors to evaluate. Give a list such as `["msp", "knn:k=50"]`, or a dict
            such as `{"knn": {"k": 50}}`. `paper` selects the detectors of the HIMPLoS paper, and
            `all` adds the others. In the logs, `knn:k=50` is shortened to `knn`, unless there is a
            second `knn`. To log a detector under a title of your own, such as `mine`, write
            `"mine=knn:k=50"`.
        shifted: A dict from names to in-distribution datasets under covariate shift, such as
            blurred images. A good detector accepts these images. Every `Trainer.test` or
            `Trainer.validate` call scores them, in addition to the data that you pass to that call.
        metrics: The metrics to log, named like the columns of results.csv. The default is `auroc`
            and `fpr95`. With shifted datasets, the default also includes `auroc_full_spectrum` and
            `fpr95_full_spectrum`, which count the shifted images as in-distribution. It also
            includes the fraction of each shifted dataset that is rejected as OOD, such as
            `rejected_blur` for a dataset named `blur`.
        head: The name of the network's classification layer, whose input is the features. Give it
            only if the layer is not found automatically.
        transform: The preprocessing that turns images into the model's input, as a
            `protomask.Transform` or a torchvision `Compose`. It is not needed for float batches, or
            for a `ClassifierModule`, which has its own.
        tuned: Whether to run a form of the model that is optimised for inference. It is used only
            after a check that it gives the same outputs as the original.

    Attributes:
        results: The `protomask.Results` of the last `test` or `validate`, which include the score
            of every image.

    Examples:
        >>> from lightning import Trainer
        >>> from datamodules import OODDataModule
        >>> module = OODModule("weights.ckpt", detectors=["himplos:p=60", "energy"])
        >>> data = OODDataModule(train="pets/train", id="pets/test", ood=["other"])
        >>> figures = Trainer(enable_progress_bar=False).test(module, data, verbose=False)[0]
        >>> figures["himplos/other/auroc"] > 0.9
        True
    """

    results: Results

    def __init__(
        self,
        model: nn.Module | PathName,
        train: Any = None,
        detectors: Detectors = "paper",
        *,
        shifted: Any = None,
        metrics: Metrics = None,
        head: str | None = None,
        transform: Any = None,
        tuned: bool = True,
    ) -> None:
        super().__init__()
        # Check the settings and metrics now, so that a mistake is reported before the slow fit.
        chosen = choose(detectors)
        check_spelling(metrics)
        self._names, self._titles, self._grids = chosen.names, chosen.titles, chosen.grids
        self._metrics, self._shifted = metrics, _open_shifted(shifted)
        self._arguments = {"detectors": detectors, "metrics": metrics, "head": head, "tuned": tuned}
        unsaved = {"model": model, "train": train, "shifted": shifted, "transform": transform}
        self._stand_ins = {name: (value, None) for name, value in unsaved.items()}

        if not isinstance(model, nn.Module):
            model = ClassifierModule.load_from_checkpoint(model)
        self.model: Any = model
        self.automatic_optimization = False
        #: The object that runs the model and its fitted detectors.
        self.scorer: Scorer | None = None
        choice = ModelChoice(model, transform=transform, head=head)
        #: This fits the detectors when needed. It is None if the scorer came from `of_scorer`.
        self._refitter: Refitter | None = Refitter(choice, train, detectors, tuned)
        #: Whether the scorer is known to match the weights, in the Trainer's current run.
        self._is_current = False
        #: How many images of each set a user's own loaders have given so far.
        self._seen = Counter[str]()

    @classmethod
    def of_scorer(cls, scorer: Scorer) -> Self:
        """Wrap an existing `Scorer`, a model with its detectors, so that a Trainer can run it.

        `evaluate.py` and the other commands use this, because they build the detectors and prepare
        the datasets themselves.
        """
        module = cls(scorer.backbone.model)
        module.scorer, module._refitter = scorer, None
        module._names, module._titles = names_of(scorer.detector_set.detectors, {}), {}
        return module

    @classmethod
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: PathName,
        map_location: Any = "cpu",
        strict: bool = True,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Load a module and its fitted detectors from a checkpoint that a Trainer has saved.

        For safety, no code that the file names is imported or run. If the network is your own, pass
        it again as `model=`, either directly or wrapped in a `ClassifierModule`. Shifted datasets
        are not saved, so pass them again too.

        The returned module has the checkpoint's weights. If the model that you pass has different
        weights, it is copied first and is not modified.

        Args:
            checkpoint_path: The path of the checkpoint.
            map_location: The device to put the module on.
            strict: Whether the checkpoint's weights must match those of a `model` that you pass
                exactly, with none missing and none extra.
            weights_only: This has no effect, because only tensors and plain values are ever read.
            **arguments: Arguments for the constructor, which replace the saved ones.
        """
        module = loaded_module(cls, Path(checkpoint_path).expanduser(), arguments, strict)
        return module.to(map_location if isinstance(map_location, str | torch.device) else "cpu")

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self._refitter:
            add_entry(checkpoint, self.model, self._arguments, self._refitter.saved())
            self._call.save(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        entry = entry_of(checkpoint)
        is_same_choice = all(
            entry["arguments"].get(name) == as_plain(self._arguments[name])
            for name in ("detectors", "head")
        )
        if self._refitter:
            self._refitter.load(entry["fitted"] if is_same_choice else None)
            self._is_current = False

    @property
    def data(self) -> Any:
        return getattr(self.trainer, "datamodule", None)

    @property
    def spec(self) -> Any:
        return getattr(self.model, "spec", None)

    def loader_of(self, name: str, images: ImageSet) -> Prefetcher:
        """Return a loader over this process's share of `images`, the test dataset called `name`.

        In a distributed run, each image goes to exactly one process. Unlike with a
        `DistributedSampler`, no image is repeated to make the shares equal.
        """
        scorer = self._ready(images)
        if self._refitter:  # A command that uses `of_scorer` has prepared its datasets itself.
            if not self.trainer.predicting and self.data.sets.follows_openood:
                refuse_grids_on_test_sets(self._grids)
            scorer.backbone.expect(images)
            if name == "id":
                images = aligned(scorer.backbone, images)
        return scorer.batches(images)

    def setup(self, stage: str) -> None:
        self._is_current = False
        # Fit here, because a command may need fitted detectors without testing any dataset.
        if self.scorer and not self._refitter:
            self.scorer.share_work(self.trainer.global_rank, self.trainer.world_size)
            self.scorer.fit(self.data.train_set)

    def configure_optimizers(self) -> list[Any]:
        return []

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self._ready(as_set([batch]))
        self.trainer.should_stop = True

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if self.trainer.sanity_checking:
            return
        name = list(self._loaders())[dataloader_idx]
        scorer, parts = self._parts_of(batch)
        if name == "id" and batch_idx == 0 and not isinstance(batch, Batch):
            # This raises an error if the user's loader numbers a class differently from the model.
            aligned(scorer.backbone, as_set(self._loaders()[name]))
        for part in parts:
            places = None if part is batch else self._places(name, part)
            scorer.add(name, part, places)

    def on_test_epoch_end(self) -> None:
        if self.trainer.sanity_checking or self.scorer is None:
            return
        for name, images in self._shifted.items():
            if name in self._loaders():
                raise InputError(f"'{name}' names both a loader and a shifted set. Give it once.")
            for batch in self.scorer.batches(images):
                self.scorer.add(name, batch)
        self.scorer.gather([*self._loaders(), *self._shifted])
        self._seen.clear()
        # A command that uses `of_scorer` computes the metrics for its own report. Computing them
        # here as well is useful only if a logger or callback will receive them.
        if self._refitter or self._has_listeners():
            self._measure(self.scorer)

    def _has_listeners(self) -> bool:
        """Return whether OOD metrics can be computed and would be received by a logger or callback.

        Computing them needs at least one OOD dataset. A progress bar does not count as a callback.
        """
        listeners = [
            callback
            for callback in callbacks_of(self.trainer, Callback)
            if not isinstance(callback, ProgressBar)
        ]
        return bool(self.data.sets.groups and (self.loggers or listeners))

    def _measure(self, scorer: Scorer) -> None:
        """Compute the OOD metrics from the scores, store them in `self.results`, and log them."""
        sets = getattr(self.data, "sets", None)
        if not isinstance(sets, Sets):  # The user gave loaders, and all but `id` are OOD.
            novel = {name: None for name in self._loaders() if name != "id"}
            groups = Selection().groups(novel, None)
            sets = Sets(None, {}, {average: list(names) for average, names in groups.items()})
        shifted_sets = shifted_among(scorer.scored, sets.groups)
        metrics = metrics_to_log(self._metrics, shifted_sets, sets.follows_openood)

        in_table = () if self._metrics is None else metrics
        self.results = results_of(
            scorer, sets, resamples_for(metrics), titles=self._titles, metrics=in_table
        )
        warn_if_misleading(scorer, self.results)
        log_results(self, self.results, self._names, metrics)
        if self.results.accuracy is not None:
            self.log("id/accuracy", self.results.accuracy, sync_dist=True)

    validation_step, on_validation_epoch_end = test_step, on_test_epoch_end

    def predict_step(
        self, batch: Any, batch_idx: int, dataloader_idx: int = 0
    ) -> dict[str, Tensor]:
        scorer, parts = self._parts_of(batch)
        rows = [scorer.score(part) for part in parts if part.size]
        if not rows:  # This process has no images left.
            return {}
        scores = torch.cat([each.scores for each in rows])
        predicted = torch.cat([each.predicted for each in rows])
        names = [self._names[label] for label in scorer.detector_set.detectors]
        return {"label": predicted, **dict(zip(names, scores.T, strict=True))}

    def _parts_of(self, batch: Any) -> tuple[Scorer, list[Batch]]:
        """Split a data loader's batch into `Batch` objects of the size that the `Scorer` accepts.

        Return `(scorer, batches)`, where `scorer` is the `Scorer` with its OOD detectors fitted.
        """
        if isinstance(batch, Batch):
            assert self.scorer is not None
            return self.scorer, [batch]
        scorer = self._ready(images := as_set([batch]))
        return scorer, list(images.batches(scorer.backbone.transform, scorer.backbone.batch_size))

    def _places(self, name: str, batch: Batch) -> Tensor:
        """Return the index of each image of the batch within the dataset called `name`.

        An image that a `DistributedSampler` has repeated as padding gets the index -1.
        """
        places = self._seen[name] + torch.arange(batch.size)
        self._seen[name] += batch.size
        if sampler := distributed_sampler(self._loaders()[name]):
            places = places * sampler.num_replicas + sampler.rank
            places[places >= len(sampler.dataset)] = -1  # type: ignore[arg-type]
        return places

    def _loaders(self) -> Mapping[str, Any]:
        trainer = self.trainer
        loaders = trainer.test_dataloaders if trainer.testing else trainer.val_dataloaders
        if not isinstance(loaders, Mapping) or "id" not in loaders:
            raise InputError("Give the loaders by name, as in {'id': test, 'svhn': other}.")
        return loaders

    def _ready(self, images: ImageSet) -> Scorer:
        """Return this module's `Scorer`, with its OOD detectors fitted to the current model.

        The detectors are fitted again only if they are out of date. `images` is used to find the
        model's input shape, not as training data.
        """
        if self._refitter and not self._is_current:
            self.scorer = self._refitter.scorer_for(self.trainer, images)
            self._is_current = True
        assert self.scorer is not None
        return self.scorer


def _open_shifted(shifted: Any) -> dict[str, ImageSet]:
    selection = Selection()
    sources = selection.groups(None, None, shifted=shifted).get(SHIFTED, {})
    return {name: selection.open(source, None) for name, source in sources.items()}
