"""The LightningModule that fits detectors to a classifier and measures them."""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from lightning_modules.classifier import ClassifierModule
from lightning_modules.measuring import fitted_scorer, log_results
from protomask.data.batching import Batch, Prefetcher
from protomask.data.fingerprints import weights_fingerprint
from protomask.data.image_set import ImageSet
from protomask.data.sets import Selection, Sets
from protomask.data.streams import as_set, distributed_sampler
from protomask.detectors.specs import Detectors, choose
from protomask.engine.classes import aligned
from protomask.engine.scorer import Scorer
from protomask.errors import InputError
from protomask.evaluation.comparison import results_of, warn_if_misleading
from protomask.evaluation.results import Results
from protomask.files import PathName
from protomask.jobs.setup import Setup


class OODModule(LightningModule):
    """Fits detectors to a classifier, and measures them as `protomask.evaluate` does.

    `test` and `validate` take an `OODDataModule`, or a dict of loaders, one of them named `id`.
    They log `DETECTOR/SET/auroc` and `.../fpr95` as fractions, the set `average` too, and
    `id/accuracy`. A TensorBoard logger also gets the score histograms. `predict` gives each
    batch's scores by detector, and the model's class as `label`.

    The detectors are fitted when they are first needed, and again if the weights have changed.
    The classifier is never changed: `Trainer.fit` only fits the detectors, on its loader.

    Args:
        model: A `ClassifierModule`, any other `nn.Module`, or a checkpoint file.
        train: The labelled training set, without augmentation: a loader or any other set. By
            default the DataModule's, or the one that `Trainer.fit` was given.
        detectors: Names, `NAME:SETTING=VALUE`, `paper` or `all`; or settings by name. The
            settings stand in a logged name only where two detectors would share it.
        head: As in `protomask.evaluate`.
        transform: Likewise. Float batches need none, and a `ClassifierModule` has its own.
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
        head: str | None = None,
        transform: Any = None,
        tuned: bool = True,
    ) -> None:
        super().__init__()
        choose(detectors)  # a wrong setting fails now
        is_module = isinstance(model, nn.Module)
        self.model: Any = model if is_module else ClassifierModule.load_from_checkpoint(model)  # type: ignore[arg-type]
        self._train, self._has_train = train, train is not None
        self._detectors, self._head, self._transform = detectors, head, transform
        self._tuned, self.automatic_optimization = tuned, False
        #: The detectors on the model. It is made anew when its weights or training set change.
        self.scorer: Scorer | None = None
        self._made_for: tuple[str, int] | None = None
        self._is_ready, self._seen = False, Counter[str]()

    @property
    def data(self) -> Any:
        return getattr(self.trainer, "datamodule", None)

    @property
    def spec(self) -> Any:
        return getattr(self.model, "spec", None)

    def loader_of(self, name: str, images: ImageSet) -> Prefetcher:
        """For our DataModules: this process's share of a set, with no image repeated."""
        scorer = self._ready(images)
        scorer.backbone.expect(images)
        return scorer.batches(aligned(scorer.backbone, images) if name == "id" else images)

    def setup(self, stage: str) -> None:
        self._is_ready = False

    def configure_optimizers(self) -> list[Any]:
        return []

    def training_step(self, batch: Any, batch_idx: int) -> None:
        self._ready(as_set([batch]))
        self.trainer.should_stop = True

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        if self.trainer.sanity_checking:
            return
        name, (scorer, parts) = list(self._loaders())[dataloader_idx], self._parts_of(batch)
        for part in parts:
            scorer.add(name, part, None if part is batch else self._places(name, part))

    def on_test_epoch_end(self) -> None:
        if self.trainer.sanity_checking or self.scorer is None:
            return
        self.scorer.gather(self._loaders())
        self._seen.clear()
        self.measure()

    def measure(self) -> None:
        """From the scores to `results`, and on to the loggers."""
        assert self.scorer is not None
        sets = getattr(self.data, "sets", None)
        if not isinstance(sets, Sets):
            novel = {name: None for name in self._loaders() if name != "id"}
            sets = Sets(None, {}, {k: list(v) for k, v in Selection().groups(novel, None).items()})
        self.results = results_of(self.scorer, sets)
        warn_if_misleading(self.scorer, self.results)
        names = {label: label.partition(":")[0] for label in self.results.scores}
        uses = Counter(names.values())
        log_results(self, self.results, {k: v if uses[v] == 1 else k for k, v in names.items()})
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
        scores, predicted = (torch.cat(column) for column in list(zip(*rows, strict=True))[:2])
        return {
            "label": predicted,
            **dict(zip(scorer.detector_set.detectors, scores.T, strict=True)),
        }

    def _parts_of(self, batch: Any) -> tuple[Scorer, list[Batch]]:
        if isinstance(batch, Batch):
            assert self.scorer is not None
            return self.scorer, [batch]
        scorer = self._ready(images := as_set([batch]))
        return scorer, list(images.batches(scorer.backbone.transform, scorer.backbone.batch_size))

    def _places(self, name: str, batch: Batch) -> Tensor:
        """In the set, of the images from a user's loader; -1 for a DistributedSampler's padding."""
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
        """With detectors that are fitted to the weights as they are. `images` show the input."""
        if self._is_ready and self.scorer:
            return self.scorer
        data, self._is_ready = self.data, True
        offered = getattr(data, "train_set", self.trainer.train_dataloader)
        if not self._has_train and offered is not None:
            if isinstance(offered, Iterator):  # of which Lightning has taken some
                raise InputError("Give an iterator to OODModule as train=, not to Trainer.fit.")
            self._train = offered
        state = weights_fingerprint(self.model), id(self._train)
        if self.scorer is None or state != self._made_for:
            transform = self._transform
            if transform is None and hasattr(data, "transform_for"):
                transform = data.transform_for(images)
            setup = Setup(
                self.model,
                self._train,
                transform=transform,
                head=self._head,
                tuned=self._tuned,
                batch_size=getattr(data, "batch_size", None),
                workers=getattr(data, "workers", None),
            )
            self.scorer = fitted_scorer(setup, self._detectors, images, self.trainer)
            self._made_for = state
        self.scorer.detector_set.follow_model()
        return self.scorer
