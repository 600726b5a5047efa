"""The LightningModule that fits detectors to a classifier and measures them."""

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
from protomask.data.sets import SHIFTED, Selection, Sets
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
    """Fits detectors to a classifier, and measures them as `protomask.evaluate` does.

    `test` and `validate` take an `OODDataModule`, or a dict of loaders, one of them named `id`.
    They log `DETECTOR/SET/METRIC` as fractions, for the set `average` too, and
    `id/accuracy`. A TensorBoard logger also gets the score histograms. `predict` gives each
    batch's scores by detector, and the model's class as `label`.

    The detectors are fitted when they are first needed, and again if the weights have changed.
    A checkpoint holds them. The classifier is never changed: `Trainer.fit` only fits the
    detectors, on its loader.

    Args:
        model: A `ClassifierModule`, any other `nn.Module`, or a checkpoint file.
        train: The labelled training set, without augmentation: a loader or any other set. By
            default the DataModule's, or the one that `Trainer.fit` was given.
        detectors: Names, `[TITLE=]NAME:SETTING=VALUE`, `paper` or `all`; or settings by name. A
            detector goes by its title, or else by its name. Its settings are added only where two
            detectors would share that name.
        shifted: In-distribution sets under covariate shift, by name. They should be accepted.
            Each is scored after the loaders of a `test` or a `validate`.
        metrics: The figures to log, from the columns of results.csv. The default is `auroc` and
            `fpr95`. With shifted sets, it also has the full-spectrum figures and `rejected_NAME`.
        head: The module that takes the features, where it cannot be found.
        transform: How images become the model's input: a `protomask.Transform` or a torchvision
            `Compose`. Float batches need none, and a `ClassifierModule` has its own.
        tuned: Run a faster form of the model, once it has given the same answer.

    Attributes:
        results: The `protomask.Results` of the last `test` or `validate`, with every score.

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
        # A wrong setting or metric fails now, not after the fit.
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
        #: The fitted detectors on the model.
        self.scorer: Scorer | None = None
        choice = ModelChoice(model, transform=transform, head=head)
        #: It is None if the scorer was given, and so is not this module's to replace.
        self._refitter: Refitter | None = Refitter(choice, train, detectors, tuned)
        #: Whether the scorer is known to match the weights, in the Trainer's current run.
        self._is_current = False
        #: How many images of each set a user's own loaders have given so far.
        self._seen = Counter[str]()

    @classmethod
    def of_scorer(cls, scorer: Scorer) -> Self:
        """Return a module that runs a job's own detectors, on sets that the job has prepared.

        This is how `evaluate.py` and the other commands run under a Trainer.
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
        """Open a module that a Trainer has saved, with its fitted detectors.

        Nothing that the file names is imported or run. So give a network of your own again, as
        `model=`, bare or in a `ClassifierModule`. Shifted sets are not saved either. The module
        has the file's weights. If your model's weights differ, it loads them into a copy.

        Args:
            checkpoint_path: The file.
            map_location: The device to put the module on.
            strict: Whether the file must hold exactly the weights of a `model` that you give.
            weights_only: It has no effect, since only tensors and plain values are ever read.
            **arguments: The constructor's arguments, in place of the saved ones.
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
        """Return this process's share of a set, with no image repeated. Our DataModules call it."""
        scorer = self._ready(images)
        if self._refitter:  # A job has prepared its sets itself.
            if not self.trainer.predicting and self.data.sets.follows_openood:
                refuse_grids_on_test_sets(self._grids)
            scorer.backbone.expect(images)
            if name == "id":
                images = aligned(scorer.backbone, images)
        return scorer.batches(images)

    def setup(self, stage: str) -> None:
        self._is_current = False
        if self.scorer and not self._refitter:  # A job may fit detectors without testing any set.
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
        if self._refitter or self._has_listeners():
            self._measure(self.scorer)

    def _has_listeners(self) -> bool:
        """Tell whether a logger or a callback wants the figures. A job computes its own."""
        listeners = [
            callback
            for callback in callbacks_of(self.trainer, Callback)
            if not isinstance(callback, ProgressBar)
        ]
        return bool(self.data.sets.groups and (self.loggers or listeners))

    def _measure(self, scorer: Scorer) -> None:
        """Compute `results` from the scores, and log their figures."""
        sets = getattr(self.data, "sets", None)
        if not isinstance(sets, Sets):  # The user gave loaders, and all but `id` are OOD.
            novel = {name: None for name in self._loaders() if name != "id"}
            groups = Selection().groups(novel, None)
            sets = Sets(None, {}, {average: list(names) for average, names in groups.items()})
        ood_sets = {name for names in sets.groups.values() for name in names}
        shifted_sets = [name for name in scorer.scored if name != "id" and name not in ood_sets]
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
        if not rows:  # this process has run out
            return {}
        scores = torch.cat([each.scores for each in rows])
        predicted = torch.cat([each.predicted for each in rows])
        names = [self._names[label] for label in scorer.detector_set.detectors]
        return {"label": predicted, **dict(zip(names, scores.T, strict=True))}

    def _parts_of(self, batch: Any) -> tuple[Scorer, list[Batch]]:
        """Return the scorer, and a loader's batch in the form and the size that it takes."""
        if isinstance(batch, Batch):
            assert self.scorer is not None
            return self.scorer, [batch]
        scorer = self._ready(images := as_set([batch]))
        return scorer, list(images.batches(scorer.backbone.transform, scorer.backbone.batch_size))

    def _places(self, name: str, batch: Batch) -> Tensor:
        """Return each image's place in its set, or -1 for a DistributedSampler's padding."""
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
        """Return the scorer, fitted to the current weights. The `images` show the input."""
        if self._refitter and not self._is_current:
            self.scorer = self._refitter.scorer_for(self.trainer, images)
            self._is_current = True
        assert self.scorer is not None
        return self.scorer


def _open_shifted(shifted: Any) -> dict[str, ImageSet]:
    selection = Selection()
    sources = selection.groups(None, None, shifted=shifted).get(SHIFTED, {})
    return {name: selection.open(source, None) for name, source in sources.items()}
