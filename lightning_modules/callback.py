"""A callback that follows OOD detection while any classifier trains."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.utilities.seed import isolate_rng

from lightning_modules.measuring import fitted_scorer, log_results
from protomask.data.sets import Selection
from protomask.detectors.specs import Detectors, choose
from protomask.engine.backbone import PLAIN_BATCH_SIZE
from protomask.errors import InputError, check_counts, set_for_now, warn
from protomask.evaluation.comparison import results_of
from protomask.jobs.setup import Setup
from protomask.log import PRINTER


class OODCallback(Callback):
    """Refits detectors while any classifier trains, and logs how well they do.

    It measures at each validation, so `ModelCheckpoint` and `EarlyStopping` can follow it; or,
    where there is none, at the epoch's end.

    Scalars are `ood/DETECTOR/SET/auroc` and `.../fpr95`, as fractions, with the set `average`
    for their mean. A TensorBoard logger also gets histograms. Training is not disturbed: weights,
    modes and random state are as they were.

    Args:
        train_loader: The labelled training set, without augmentation.
        id_loader: In-distribution images that training does not see.
        ood_loaders: Out-of-distribution sets, by name.
        detectors: Names, or settings by name.
        every_n_epochs: Measure only in such epochs. To monitor a figure, leave this at 1, and set
            the Trainer's `check_val_every_n_epoch`.
        model: The attribute that holds the network, where the module's `forward` is not it.
        head: As in `protomask.fit`.
        transform: As in `protomask.fit`. A `ClassifierModule` has its own.

    Examples:
        >>> from lightning import Trainer
        >>> callback = OODCallback("pets/train", "pets/test", {"far": "other"}, ["msp"])
        >>> trainer = Trainer(callbacks=[callback], logger=False)
    """

    def __init__(
        self,
        train_loader: Any,
        id_loader: Any,
        ood_loaders: Mapping[str, Any],
        detectors: Detectors = ("himplos",),
        *,
        every_n_epochs: int = 1,
        model: str = "",
        head: str | None = None,
        transform: Any = None,
    ) -> None:
        if not isinstance(ood_loaders, Mapping) or not ood_loaders:
            raise InputError("ood_loaders maps names other than 'id' and 'average' to loaders.")
        check_counts(1, every_n_epochs=every_n_epochs)
        choose(detectors)  # a wrong setting fails now, not after the first epoch
        selection = Selection(given_train=train_loader)
        self._sets = selection.open_all(id_loader, selection.groups(ood_loaders, None))
        self._sets.tests["id"] = replace(self._sets.tests["id"], labels=None)  # none is needed
        self._detectors, self._every = detectors, every_n_epochs
        self._model, self._head, self._transform = model, head, transform

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_due = trainer.state.fn != "fit" or (trainer.current_epoch + 1) % self._every == 0
        if is_due and not trainer.sanity_checking:
            self._measure(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Without a validation loader, Lightning runs no validation hook."""
        is_due = (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
        if is_due and not sum(trainer.num_val_batches):
            self.on_validation_epoch_end(trainer, pl_module)

    def _measure(self, trainer: Trainer, module: LightningModule) -> None:
        network, sets = module.get_submodule(self._model), self._sets
        if not all(parameter.isfinite().all() for parameter in network.parameters()):
            warn("The weights are not finite, so OOD detection is not measured this time.")
            return
        # Iterating over a DataLoader draws from the global generator.
        with isolate_rng(), set_for_now(PRINTER, None):
            setup = Setup(
                network,
                sets.train,
                transform=self._transform,
                head=self._head,
                tuned=False,
                batch_size=PLAIN_BATCH_SIZE,
            )
            scorer = fitted_scorer(setup, self._detectors, sets.tests["id"], trainer).run(sets)
        results = results_of(scorer, sets)
        log_results(module, results, {label: label for label in results.scores}, "ood/")
