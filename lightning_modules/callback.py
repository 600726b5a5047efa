"""A callback that follows OOD detection while any classifier trains."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.utilities.seed import isolate_rng
from torch import nn

from lightning_modules.averaging import callbacks_of, weights_saved_at_epoch_end
from lightning_modules.figures import (
    OF_LABELS,
    Metrics,
    log_results,
    metrics_to_log,
    resamples_for,
    tag_of,
)
from lightning_modules.measuring import fitted_scorer
from protomask.data.sets import SHIFTED, Selection
from protomask.detectors.specs import Detectors, choose
from protomask.engine.classes import aligned
from protomask.engine.runtime import PLAIN
from protomask.errors import InputError, check_counts, set_for_now, warn
from protomask.evaluation.comparison import results_of
from protomask.jobs.choices import DataChoice, ModelChoice
from protomask.jobs.setup import Setup
from protomask.log import PRINTER

_PREFIX = "ood/"


class OODCallback(Callback):
    """Refits detectors while any classifier trains, and logs how well they do.

    It measures at each validation, so `ModelCheckpoint` and `EarlyStopping` can follow it; or,
    where there is none, at the epoch's end. Under `WeightAveraging`, it measures the averaged
    weights, in any order of the callbacks. Weights that are not finite get the figure NaN.

    Scalars are `ood/DETECTOR/SET/METRIC`, as fractions, with the set `average`
    for their mean. A TensorBoard logger also gets histograms. Training is not disturbed: weights,
    modes and random state are as they were.

    Args:
        train_loader: The labelled training set, without augmentation.
        id_loader: In-distribution images that training does not see.
        ood_loaders: Out-of-distribution sets, by name.
        detectors: Names, `[TITLE=]NAME:SETTING=VALUE`, or settings by name. A detector goes by its
            title, or else by its name. Its settings are added only where two would share that.
        shifted: In-distribution sets under covariate shift, by name. They should be accepted.
        metrics: The figures to log, from the columns of results.csv. The default is `auroc` and
            `fpr95`. With shifted sets, it also has the full-spectrum figures and `rejected_NAME`.
        every_n_epochs: Measure only in such epochs. To monitor a figure, leave this at 1, and set
            the Trainer's `check_val_every_n_epoch`.
        model: The attribute that holds the network, where the module's `forward` is not it.
        head: The module that takes the features, where it cannot be found.
        transform: How images become the model's input: a `protomask.Transform` or a torchvision
            `Compose`. Float batches need none, and a `ClassifierModule` has its own.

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
        shifted: Any = None,
        metrics: Metrics = None,
        every_n_epochs: int = 1,
        model: str = "",
        head: str | None = None,
        transform: Any = None,
    ) -> None:
        if not isinstance(ood_loaders, Mapping) or not ood_loaders:
            raise InputError("ood_loaders maps names other than 'id' and 'average' to loaders.")
        check_counts(1, every_n_epochs=every_n_epochs)
        # A wrong setting or metric fails now, not after the first epoch.
        self._names = choose(detectors).names
        selection = Selection(given_train=train_loader)
        groups = selection.groups(ood_loaders, None, shifted=shifted)
        self._metrics = metrics_to_log(metrics, groups.get(SHIFTED, {}))

        self._sets = selection.open_all(id_loader, groups)
        self._needs_labels = not set(self._metrics).isdisjoint(OF_LABELS)
        if not self._needs_labels:  # Then the labels need not be the model's.
            self._sets.tests["id"] = replace(self._sets.tests["id"], labels=None)
        self._detectors, self._every = detectors, every_n_epochs
        self._model, self._head, self._transform = model, head, transform

        set_names = [*groups["average"], "average"]
        combinations = product(self._names.values(), set_names, self._metrics)
        self._tags = [tag_of(*parts, _PREFIX) for parts in combinations]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Move to the front of the Trainer's callbacks.

        An averaging callback puts the raw weights back in `on_validation_epoch_end`, so this one
        must come before it. To measure earlier, within the validation, would restart a loader
        with persistent workers that both of them use.
        """
        others = [callback for callback in callbacks_of(trainer, Callback) if callback is not self]
        trainer.callbacks = [self, *others]  # type: ignore[attr-defined]
        if stage == "fit":
            self._check_monitors(trainer)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_due = trainer.state.fn != "fit" or (trainer.current_epoch + 1) % self._every == 0
        if is_due and not trainer.sanity_checking:
            self._measure(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Without a validation loader, Lightning runs no validation hook."""
        is_due = (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
        if is_due and not sum(trainer.num_val_batches):
            with weights_saved_at_epoch_end(trainer, pl_module):
                self.on_validation_epoch_end(trainer, pl_module)

    def _check_monitors(self, trainer: Trainer) -> None:
        """Refuse a callback that would read one of our figures when it is out of date."""
        validation_period = trainer.check_val_every_n_epoch or 1
        for callback in callbacks_of(trainer, Callback):
            if not isinstance(callback, EarlyStopping | ModelCheckpoint):
                continue
            if callback.monitor not in self._tags:
                continue
            period = callback.every_n_epochs if isinstance(callback, ModelCheckpoint) else 1
            if not period:
                raise InputError(
                    f"This ModelCheckpoint saves between validations, when {callback.monitor} is "
                    "that of earlier weights. Set the Trainer's val_check_interval instead of "
                    "every_n_train_steps or train_time_interval."
                )
            if math.lcm(period, validation_period) % self._every:
                raise InputError(
                    f"{type(callback).__name__} would read {callback.monitor} in epochs that "
                    f"every_n_epochs={self._every} does not measure. Leave every_n_epochs at 1, "
                    "and set the Trainer's check_val_every_n_epoch."
                )

    def _measure(self, trainer: Trainer, module: LightningModule) -> None:
        network, sets = module.get_submodule(self._model), self._sets
        if not trainer.strategy.reduce_boolean_decision(_is_finite(network)):
            warn("The weights are not finite, so this time's OOD figures are logged as NaN.")
            # Otherwise a checkpoint of these weights would be credited with the last figures.
            module.log_dict(dict.fromkeys(self._tags, math.nan), sync_dist=True)
            return
        # Iterating over a DataLoader draws from the global generator.
        with isolate_rng(), set_for_now(PRINTER, None):
            model = ModelChoice(network, transform=self._transform, head=self._head)
            setup = Setup(model, DataChoice(train=sets.train), PLAIN)
            scorer = fitted_scorer(setup, self._detectors, sets.tests["id"], trainer)
            if self._needs_labels:
                known = aligned(scorer.backbone, sets.tests["id"])
                sets = replace(sets, tests=sets.tests | {"id": known})
            scorer.run(sets)
        results = results_of(scorer, sets, resamples_for(self._metrics), metrics=self._metrics)
        log_results(module, results, self._names, self._metrics, _PREFIX)


def _is_finite(network: nn.Module) -> bool:
    """Return whether the weights are usable. A buffer may be infinite, as an attention mask is."""
    has_finite_parameters = all(parameter.isfinite().all() for parameter in network.parameters())
    has_nan_buffer = any(buffer.isnan().any() for buffer in network.buffers())
    return has_finite_parameters and not has_nan_buffer
