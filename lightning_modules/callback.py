"""A callback that measures OOD detection while a classifier trains."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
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
from lightning_modules.own_loaders import (
    keeping_random_state,
    refuse_preprocessing_hooks,
    validating,
    with_own_workers,
)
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
    """A callback that evaluates OOD detectors while a classifier trains, and logs their metrics.

    At each validation, it fits the detectors to the current weights and computes the metrics.
    `ModelCheckpoint` and `EarlyStopping` can monitor them. If there is no validation loader, the
    evaluation runs at the end of each epoch.

    Metrics are logged as fractions, under `ood/DETECTOR/SET/METRIC`. SET is the name of an OOD
    dataset, or `average` for the mean over all of them. If the weights contain NaN or infinity,
    every metric is logged as NaN. A TensorBoard logger also gets histograms of the scores.

    If the Trainer has a `WeightAveraging` callback, the averaged weights are evaluated. The order
    of the two callbacks does not matter.

    The evaluation does not change the model's weights, its train or eval mode, or the random state.

    Args:
        train_loader: The labelled training images, without augmentation. The detectors are fitted
            on them.
        id_loader: In-distribution test images, which must not be used for training.
        ood_loaders: A dict from names to out-of-distribution datasets.
        detectors: The detectors to measure. Give a list such as `["msp", "knn:k=50"]`, or a dict
            such as `{"knn": {"k": 50}}`. In the logs, `knn:k=50` is shortened to `knn`, unless the
            list has a second `knn`. To log a detector under a title of your own, such as `mine`,
            write `"mine=knn:k=50"`.
        shifted: A dict from names to in-distribution datasets under covariate shift, such as
            blurred images. A good detector accepts these images.
        metrics: The metrics to log, named like the columns of results.csv. The default is `auroc`
            and `fpr95`. With shifted datasets, the default also includes `auroc_full_spectrum` and
            `fpr95_full_spectrum`, which count the shifted images as in-distribution. It also
            includes the fraction of each shifted dataset that is rejected as OOD, such as
            `rejected_blur` for a dataset named `blur`.
        every_n_epochs: Measure only once in this many epochs. If another callback monitors one of
            the metrics, leave this at 1 and set the Trainer's `check_val_every_n_epoch` instead.
        model: The name of the LightningModule's attribute that holds the network. By default, the
            LightningModule's own `forward` is used.
        head: The name of the network's classification layer, whose input is the features. Give it
            only if the layer is not found automatically.
        transform: The preprocessing that turns images into the model's input, as a
            `protomask.Transform` or a torchvision `Compose`. It is not needed for float batches, or
            for a `ClassifierModule`, which has its own.
        preprocessed: Confirms that these loaders give the model's input, although a hook such as
            `on_after_batch_transfer` changes the Trainer's batches. Such a hook is otherwise
            refused, because this callback does not run it.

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
        preprocessed: bool = False,
    ) -> None:
        if not isinstance(ood_loaders, Mapping) or not ood_loaders:
            raise InputError(
                "ood_loaders must be a dict that maps names to loaders, with at least one entry. "
                "The names 'id' and 'average' are reserved."
            )
        check_counts(1, every_n_epochs=every_n_epochs)
        # Check the settings and metrics now, so that a mistake does not cost an epoch of training.
        self._names = choose(detectors).names
        self._train_loader = with_own_workers(train_loader)
        selection = Selection(given_train=self._train_loader)
        groups = selection.groups(ood_loaders, None, shifted=shifted)
        self._metrics = metrics_to_log(metrics, groups.get(SHIFTED, {}))

        self._sets = selection.open_all(id_loader, groups)
        self._loaders = [train_loader, id_loader, *ood_loaders.values()]
        self._needs_labels = not set(self._metrics).isdisjoint(OF_LABELS)
        # Drop the labels, which then need not match the model's classes.
        if not self._needs_labels:
            self._sets.tests["id"] = replace(self._sets.tests["id"], labels=None)
        self._detectors, self._every = detectors, every_n_epochs
        self._model, self._head, self._transform = model, head, transform
        self._preprocessed = preprocessed

        set_names = [*groups["average"], "average"]
        combinations = product(self._names.values(), set_names, self._metrics)
        self._tags = [tag_of(*parts, _PREFIX) for parts in combinations]

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        """Move this callback to the front of the Trainer's list, so that its hooks run first.

        This callback must evaluate the model before a weight-averaging callback swaps the averaged
        weights back out of it. Both do their work in `on_validation_epoch_end`.
        """
        # Evaluating in an earlier validation hook is not an option. This callback may share a
        # loader with the validation loop. If that loader has persistent workers, iterating over it
        # here would restart the validation loop's iteration.
        others = [callback for callback in callbacks_of(trainer, Callback) if callback is not self]
        trainer.callbacks = [self, *others]  # type: ignore[attr-defined]
        if stage == "fit":
            self._check_monitors(trainer)

    def on_fit_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not self._preprocessed:
            advice = "If this callback's loaders already do that work, add preprocessed=True."
            has_transform = self._transform is not None
            refuse_preprocessing_hooks(
                trainer, pl_module, self._train_loader, has_transform, advice
            )

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if trainer.state.fn != "fit":
            self.on_fit_start(trainer, pl_module)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_due = trainer.state.fn != "fit" or (trainer.current_epoch + 1) % self._every == 0
        if is_due and not trainer.sanity_checking:
            self._measure(trainer, pl_module)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Measure the OOD metrics at the end of the epoch if the run has no validation loader."""
        is_due = (trainer.current_epoch + 1) % (trainer.check_val_every_n_epoch or 1) == 0
        if is_due and not sum(trainer.num_val_batches):
            with weights_saved_at_epoch_end(trainer, pl_module):
                self.on_validation_epoch_end(trainer, pl_module)

    def _check_monitors(self, trainer: Trainer) -> None:
        """Raise an error if `EarlyStopping` or `ModelCheckpoint` would read a stale OOD metric.

        For example, if the metric is computed every 5 epochs but `EarlyStopping` reads it every
        epoch, the current weights would be judged by the value from an earlier epoch.
        """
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
                    "out of date. Set the Trainer's val_check_interval instead of "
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
            warn("The weights are not finite, so the OOD metrics are logged as NaN.")
            # Without this, `ModelCheckpoint` would rank these weights by the previous metrics.
            module.log_dict(dict.fromkeys(self._tags, math.nan), sync_dist=True)
            return
        with keeping_random_state(self._loaders), validating(trainer), set_for_now(PRINTER, None):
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
    """Return whether all parameters of the network are finite, and no buffer contains NaN.

    Infinite values are allowed in buffers, because attention masks use them.
    """
    has_finite_parameters = all(parameter.isfinite().all() for parameter in network.parameters())
    has_nan_buffer = any(buffer.isnan().any() for buffer in network.buffers())
    return has_finite_parameters and not has_nan_buffer
