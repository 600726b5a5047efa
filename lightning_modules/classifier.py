"""The LightningModule that trains a classifier, by default with the HIMPLoS paper's settings."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import torch
from lightning import Callback
from lightning.pytorch.callbacks import BaseFinetuning
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_modules import edits, hyperparameters, losses
from lightning_modules.averaging import callbacks_of, check_frozen_batch_norm, resume_averaging
from lightning_modules.batches import has_outlier_loader, labelled_images
from lightning_modules.builtin_loss import BuiltinLoss
from lightning_modules.construction import RecordedModule, put_first
from lightning_modules.features import FeatureReader
from lightning_modules.hyperparameters import FUNCTION, Hyperparameters
from lightning_modules.metrics import Accuracy, StageMetrics
from lightning_modules.network import (
    described,
    freeze_statistics,
    named_network,
    prepare_for_callbacks,
    prepare_for_training,
    spec_of_own,
)
from lightning_modules.optimizers import named_optimizer
from lightning_modules.rates import RatePlan
from lightning_modules.recipe import continues_recipe, recipe_under, starting_point
from lightning_modules.saved_module import read_saved_module
from lightning_modules.stored_runs import migrate
from protomask.data.streams import images_and_labels
from protomask.errors import naming_keywords
from protomask.files import PathName
from protomask.models.backbones import ModelSpec
from protomask.models.loading.checkpoints import Classifier, describe, stored_spec
from protomask.models.passes import logits_in


class ClassifierModule(RecordedModule):
    """A LightningModule that trains an image classifier on `(images, labels)` batches.

    The defaults are the training settings of the HIMPLoS paper. The module logs `loss` and
    `accuracy` under `train/`, `val/` and `test/`, and the learning rate as `lr`. `Trainer.predict`
    returns the logits. To customise it further, override `configure_loss`, `configure_metrics` or
    `configure_optimizers`.

    Args:
        model: The network, as an `nn.Module` or the name of an architecture. The names are
            `resnet18`, `densenet` and `wideresnet` for 32 x 32 images, `torchvision:NAME` and
            `timm:NAME`.
        num_classes: The number of outputs, if `model` is a name.
        depth: The number of layers of a `densenet` (by default 100) or a `wideresnet` (by default
            28).
        transform: The preprocessing that your own loader applies, as a `protomask.Transform` or a
            torchvision `Compose`. It is recorded in checkpoints. protomask's DataModules supply it
            automatically.
        classes: The class names, to be recorded in checkpoints.
        loss: The name of a loss, or a function of the logits and the labels. The names are
            `cross_entropy`, `logitnorm`, `outlier_exposure` and `energy_margin`. Settings may
            follow the name, as in `logitnorm:temperature=0.02`. A function with a parameter called
            `features` also gets the input of the network's last layer. `outlier_exposure` and
            `energy_margin` need outlier images. Give those the label -1, or pass two training
            loaders as `{"id": ..., "ood": ...}`.
        class_weights: A weight for each class. A loss that is given by name then uses the weighted
            mean of the cross-entropy, as `torch.nn.CrossEntropyLoss` does.
        optimizer: `sgd`, `nesterov`, `adam` or `adamw`, or a function that builds an optimiser from
            the parameters, such as `partial(AdamW, lr=1e-3)`. The arguments `lr`, `momentum` and
            `weight_decay` are not passed to such a function.
        lr: The initial learning rate. The default is 0.1 for SGD, and 0.001 for Adam. If
            `hparams.lr` is changed later, as by a `LearningRateFinder`, training uses the new
            value.
        momentum: The momentum of SGD, or the first beta of Adam.
        weight_decay: The weight decay of all parameters.
        scheduler: `multistep`, `cosine`, `constant`, or a function that builds a scheduler from the
            optimiser. A named schedule spans the Trainer's `max_epochs`, or else its `max_steps`.
            To choose how often the scheduler steps, give Lightning's scheduler dict, as in
            `{"scheduler": "cosine", "interval": "step"}`. Your function may also return such a
            dict.
        milestones: The points at which `multistep` divides the learning rate by 10, as percentages
            of the run's length.
        freeze_batch_norm: Whether to keep the BatchNorm statistics fixed, which helps when
            fine-tuning on few images.
        compile: Whether to compile the model with `torch.compile`.

    Attributes:
        model: The network that is trained.

    Examples:
        >>> from lightning import Trainer
        >>> from datamodules import ImageDataModule
        >>> module = ClassifierModule("densenet", num_classes=3, depth=10)
        >>> trainer = Trainer(max_epochs=1, enable_progress_bar=False, enable_model_summary=False)
        >>> trainer.fit(module, ImageDataModule("pets/train", "pets/held_out"))
        >>> path = trainer.checkpoint_callback.best_model_path
        >>> ClassifierModule.load_from_checkpoint(path).hparams.lr
        0.1
    """

    class_weights: Tensor | None

    def __init__(
        self,
        model: str | nn.Module = "resnet18",
        num_classes: int = 10,
        *,
        depth: int | None = None,
        transform: Any = None,
        classes: Sequence[str] | None = None,
        loss: str | Callable[..., Tensor] = "cross_entropy",
        class_weights: Sequence[float] | None = None,
        optimizer: str | Callable[..., torch.optim.Optimizer] = "sgd",
        lr: float | None = None,
        momentum: float = 0.9,
        weight_decay: float = 1e-4,
        scheduler: str | Callable[..., Any] | Mapping[str, Any] | None = "multistep",
        milestones: Sequence[float] = (50, 75, 90),
        freeze_batch_norm: bool = False,
        compile: bool = False,
    ) -> None:
        super().__init__()
        #: The settings that training uses. They are kept apart from `hparams`, where a subclass may
        #: store other values under the same names.
        self._chosen = Hyperparameters(
            model=model,
            num_classes=num_classes,
            depth=depth,
            transform=transform,
            classes=classes,
            loss=loss,
            class_weights=class_weights,
            optimizer=optimizer,
            lr=lr,
            momentum=momentum,
            weight_decay=weight_decay,
            scheduler=scheduler,
            milestones=milestones,
            freeze_batch_norm=freeze_batch_norm,
            compile=compile,
        )
        self._chosen.publish(self)
        #: The plain values that checkpoints store in place of arguments that are Python objects.
        self._stand_ins = self._chosen.stand_ins()
        self._loss = loss
        self._optimizer = optimizer
        self._rates = RatePlan(scheduler, self._chosen, is_lr_given=lr is not None)

        #: The description of the model and its preprocessing that checkpoints store, if known.
        self.spec: ModelSpec | None
        #: The pixel hashes of the outlier images that the model was trained with.
        self.outliers: Tensor | None = None
        #: All training settings except the seed, or None if they are not fully known. `evaluate`
        #: treats checkpoints with equal settings as seeds of one model.
        self.recipe: dict[str, Any] | None = None
        self._untrained: str | None = None
        if isinstance(model, str):
            self.model, self.spec = named_network(model, num_classes, depth, transform, classes)
            self._untrained = starting_point(self.model)
        else:
            self.model = model
            self.spec = spec_of_own(model, transform, classes)
        self._unedited = edits.structure_of(self.model)
        self._had_uint8 = False

        weights = self._chosen["class_weights"]
        buffer = None if weights is None else torch.tensor(weights)
        self.register_buffer("class_weights", buffer, persistent=False)
        self._builtin_loss = BuiltinLoss(self._chosen["loss"])

    def __post_init__(self) -> None:
        """Create the loss and the metrics, after any subclass's constructor has finished."""
        self._chosen.follow(self)
        # `_call` is the record of the constructor's arguments, which checkpoints store.
        self._call.watch(self.hparams, except_for=self._chosen.followed)
        if not hasattr(self, "criterion"):
            self.criterion = self.configure_loss()
        # A resumed optimiser finds its parameters by position, so their order must be fixed.
        put_first(self, "_loss", "model", "criterion")
        self._features = FeatureReader(self.criterion)
        is_loss_lost = self._loss == FUNCTION and self._has_named_loss()
        self.metrics = StageMetrics(self.configure_metrics(), logs_loss=not is_loss_lost)

    def configure_loss(self) -> Callable[..., Tensor]:
        """Return the loss function, which maps a batch's logits and labels to its mean loss.

        If the function has a parameter called `features`, it also gets the input of the network's
        last layer.
        """
        return self._loss if callable(self._loss) else self._named_loss

    def configure_metrics(self) -> dict[str, Metric]:
        """Return the metrics to log in training, validation and testing, as a dict by name.

        Each metric is updated with the logits as `preds` and the labels as `target`.
        """
        return {"accuracy": Accuracy()}

    def configure_optimizers(self) -> Any:
        """Build the optimiser and the learning rate scheduler from the constructor's arguments."""
        parameters = self.parameters()
        if callbacks_of(self.trainer, BaseFinetuning):
            # `BaseFinetuning` adds the frozen parameters later, with their own learning rate.
            parameters = (parameter for parameter in parameters if parameter.requires_grad)
        if callable(self._optimizer):
            optimizer = self._optimizer(parameters)
        else:
            optimizer = named_optimizer(self._optimizer, parameters, self._chosen, self)
        scheduler = self._rates.configure(self, optimizer, has_own_rate=callable(self._optimizer))
        return [optimizer], [scheduler]

    def configure_callbacks(self) -> list[Callback]:
        prepare_for_callbacks(self)  # This is the last hook before the callbacks' own `setup`.
        return []

    def forward(self, images: Tensor) -> Tensor:
        """Return the logits. A uint8 batch is normalised first, if the preprocessing is known."""
        if self.spec:
            images = self.spec.transform.normalize(images)
        return logits_in(self.model(images))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self._step("train/", batch)
        trainer: Any = self.trainer
        step = trainer.global_step + 1
        # Logging can take longer than a training step on a GPU, so most steps log nothing.
        if trainer.log_every_n_steps and step % trainer.log_every_n_steps == 0:
            self.log("train/batch_loss", loss)
        if trainer.is_last_batch or step == trainer.max_steps:
            self._log_epoch()
        return loss

    def validation_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step("val/", batch)
        self.metrics.log_to(self, "val/", dataloader_idx)

    def test_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> None:
        self._step("test/", batch)
        self.metrics.log_to(self, "test/", dataloader_idx)

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        images, _ = images_and_labels(batch)
        return self(images)

    def setup(self, stage: str) -> None:
        self.metrics.start_run()
        self._features.start_run(self.criterion)
        if stage != "predict" and self.class_weights is not None:
            losses.check_weights_are_used(self.criterion, self._loss)
        if stage != "fit":
            return
        hyperparameters.check_no_lost_function(self._loss, self._optimizer, self._rates.source)
        if self._chosen["freeze_batch_norm"]:
            check_frozen_batch_norm(self.trainer, self)
        self._builtin_loss.start_run()
        data = getattr(self.trainer, "datamodule", None)
        if hasattr(data, "transform_for"):
            self._follow_our_datamodule(data)
        if self._untrained:
            self.recipe = recipe_under(self.trainer, self) if self._is_as_built() else None
        prepare_for_training(self.model, self.spec, self.trainer, self._chosen["compile"])

    def teardown(self, stage: str) -> None:
        self._rates.release()
        self._features.detach()

    def on_train_start(self) -> None:
        self._rates.start(self)
        if self._chosen["freeze_batch_norm"]:
            freeze_statistics(self.model)
        if self.metrics.resume_epoch(self.current_epoch, self.trainer.world_size):
            resume_averaging(self.trainer, self)
            # The resumed epoch has no step left that would log its metrics.
            if self.trainer.is_last_batch:
                self.metrics.log_to(self, "train/")

    def on_train_epoch_start(self) -> None:
        self.metrics.start_epoch()
        self._rates.follow(self)
        self._builtin_loss.outlier_watch.start_epoch(self.trainer)

    def on_train_epoch_end(self) -> None:
        self._builtin_loss.outlier_watch.end_epoch(self.trainer)
        if self._is_stopped_within_epoch():
            self._log_epoch()

    def on_fit_end(self) -> None:
        self._builtin_loss.outlier_watch.end_run(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        recipe = self.recipe | {"steps": self.global_step} if self.recipe else None
        self.describe_in(checkpoint, "model.", recipe=recipe)
        self.metrics.save_epoch(checkpoint)
        self._call.save(checkpoint)
        self._chosen.save(checkpoint, has_named_loss=self._has_named_loss())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate(checkpoint)
        if not continues_recipe(checkpoint, self.recipe):
            self.recipe = None
        self._rates.load(checkpoint)
        self.metrics.load_epoch(checkpoint)
        stored = stored_spec(checkpoint, Path("the checkpoint"))
        if self.spec is None:
            self.spec = stored
        elif self.spec.assumed:
            self.spec = edits.unedited_spec(checkpoint) or stored or self.spec
        self._had_uint8 |= edits.had_uint8(checkpoint)

    @classmethod
    @naming_keywords(arch="model")
    def load_from_checkpoint(  # type: ignore[override]
        cls,
        checkpoint_path: PathName,
        map_location: Any = "cpu",
        strict: bool = True,
        weights_only: bool | None = None,
        **arguments: Any,
    ) -> Self:
        """Load a module from a Lightning checkpoint or another file of weights.

        Any file that protomask's commands accept as `--ckpt` works, including those from
        `train.py`.

        For safety, loading never imports or runs code that the file refers to. You must therefore
        pass your own code again. Pass your own network as `model=`. To continue training, also pass
        any function that you used as the loss, optimiser or scheduler.

        If you call this method on a subclass, its constructor gets the same arguments as when the
        saved module was created.

        Args:
            checkpoint_path: The path of the checkpoint.
            map_location: The device to put the module on.
            strict: Whether the weights in a Trainer's checkpoint must match the module's exactly,
                with none missing and none extra.
            weights_only: This has no effect, because only tensors and plain values are ever read.
            **arguments: Arguments for the constructor, which replace the saved ones.
        """
        saved = read_saved_module(Path(checkpoint_path).expanduser(), cls, arguments)
        module = saved.build(cls, strict)
        return module.to(map_location if isinstance(map_location, str | torch.device) else "cpu")

    def as_classifier(self) -> Classifier | nn.Module:
        """Return a `Classifier` that bundles the network with its preprocessing and class names.

        If the preprocessing is not known, return the bare network. If a subclass overrides
        `forward`, this whole module takes the network's place.
        """
        changes = self._edits()
        model = self if changes.forward else self.model
        if self.spec is None or self.spec.assumed:
            return model
        if changes.forward and changes.had_uint8:
            edits.refuse_second_normalisation(self, self.spec)
        spec = changes.applied_to(self.spec)
        return Classifier(model, spec, "a ClassifierModule", outliers=self.outliers)

    def describe_in(self, checkpoint: dict[str, Any], prefix: str, **more: Any) -> None:
        """Write this module's spec and edits into a checkpoint whose network keys have `prefix`."""
        changes = self._edits()
        changes.save(checkpoint, self.spec, prefix)
        if self.spec:
            spec = changes.applied_to(self.spec)
            checkpoint.update(describe(spec, outliers=self.outliers, **more))

    @classmethod
    def overrides_forward(cls) -> bool:
        return cls.forward is not ClassifierModule.forward

    def _edits(self) -> edits.Edits:
        """Return how this module's layers or its `forward` differ from what `spec` describes."""
        layers = edits.edited_layers(self.model, self.spec, self._unedited)
        return edits.Edits(layers, self._unedited, self.overrides_forward(), self._had_uint8)

    def _step(self, stage: str, batch: Any) -> Tensor:
        if has_outlier_loader(batch) and self._has_named_loss():
            losses.check_takes_outlier_loader(self._builtin_loss.name)
        images, labels = labelled_images(batch)
        self._had_uint8 |= isinstance(images, Tensor) and images.dtype == torch.uint8
        logits, more_arguments = self._features.run(self, images)
        if logits.dtype != torch.float64:
            logits = logits.float()
        loss = self.criterion(logits, labels, **more_arguments)
        weights = None
        if self._has_named_loss() and stage != "train/":
            weights = self._builtin_loss.image_weights(labels, self.class_weights)
        self.metrics.add_step(stage, logits, labels, loss, weights)
        return loss

    def _log_epoch(self) -> None:
        self.metrics.log_to(self, "train/")
        rate = self.trainer.optimizers[0].param_groups[0]["lr"]
        self.log("lr", rate, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)

    def _is_stopped_within_epoch(self) -> bool:
        return self.trainer.should_stop and not self.trainer.is_last_batch

    def _named_loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        return self._builtin_loss(logits, labels, self.class_weights)

    def _has_named_loss(self) -> bool:
        """Return whether the loss was chosen by name, and no subclass has replaced it."""
        return self.criterion == self._named_loss

    def _follow_our_datamodule(self, data: Any) -> None:
        """Copy facts about the training data from `data`, an `ImageDataModule`, into this module.

        The facts, which go into checkpoints, are the preprocessing, the dataset's name, the class
        names and a hash of each outlier image (a training image that belongs to no class).
        """
        transform = data.transform_for(data.train_set)
        self.spec = described(self.model, self.spec, transform, data.classes, data.sets.dataset)
        if self._has_named_loss():
            losses.check_outliers(self._builtin_loss.name, data.outliers is not None)
        self.outliers = data.outlier_fingerprints

    def _is_as_built(self) -> bool:
        """Return whether the network is untrained and uses a built-in loss, optimiser and schedule.

        Only then do the hyperparameters fully describe the training run. "Untrained" means that the
        network is still as this module built it, with the same layers and the same random weights.
        """
        has_function = callable(self._optimizer) or callable(self._rates.source)
        is_untrained = starting_point(self.model) == self._untrained
        return self._has_named_loss() and is_untrained and not has_function
