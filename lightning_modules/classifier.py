"""The LightningModule that trains a classifier, by default on the paper's recipe."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import BaseFinetuning
from torch import Tensor, nn
from torchmetrics import Metric

from lightning_modules.averaging import callbacks_of, check_frozen_batch_norm
from lightning_modules.hyperparameters import (
    FUNCTION,
    check_no_lost_function,
    saved_name,
    saved_scheduler,
)
from lightning_modules.losses import check_class_weights, check_outliers, loss_named, needs_outliers
from lightning_modules.metrics import Accuracy, StageMetrics
from lightning_modules.network import (
    described,
    freeze_statistics,
    named_network,
    prepare_for_training,
    spec_of_own,
)
from lightning_modules.outlier_watch import OutlierWatch
from lightning_modules.rates import RatePlan
from lightning_modules.recipe import continues_recipe, recipe_under
from lightning_modules.saved_module import read_saved_module
from lightning_modules.stored_runs import migrate
from protomask.data.fingerprints import weights_fingerprint
from protomask.data.streams import images_and_labels
from protomask.errors import InputError, naming_keywords
from protomask.files import PathName
from protomask.models.backbones import ModelSpec
from protomask.models.loading.checkpoints import Classifier, describe, stored_spec
from protomask.models.passes import logits_in

_OPTIMIZERS: dict[str, Any] = {
    "sgd": torch.optim.SGD,
    "nesterov": partial(torch.optim.SGD, nesterov=True),
    "adam": torch.optim.Adam,
    "adamw": torch.optim.AdamW,
}


class ClassifierModule(LightningModule):
    """Trains any classifier on `(images, labels)` batches. The defaults are the paper's recipe.

    It logs `loss` and `accuracy` under `train/`, `val/` and `test/`, and `lr`. `predict` gives
    the logits. To change more than the arguments do, override `configure_loss`,
    `configure_metrics` or `configure_optimizers`.

    Args:
        model: Any `nn.Module`, or a name that `--arch` takes: `resnet18`, `densenet` or
            `wideresnet` for 32 x 32 images, `torchvision:NAME` or `timm:NAME`.
        num_classes: The number of outputs of a named model.
        depth: The depth of a `densenet` (100) or a `wideresnet` (28).
        transform: How your own loader prepares images, to be recorded in checkpoints: a
            `protomask.Transform`, or a torchvision `Compose`. Our DataModules supply theirs.
        classes: The class names, to be recorded in checkpoints.
        loss: `cross_entropy`, `logitnorm`, `outlier_exposure` or `energy_margin`, with any
            settings as in `logitnorm:temperature=0.02`; or a function of the logits and the
            labels. The last two need outliers in the batches, with the label -1.
        class_weights: A weight for each class. A named loss then takes the weighted mean of its
            cross-entropy, as `torch.nn.CrossEntropyLoss` does.
        optimizer: `sgd`, `nesterov`, `adam` or `adamw`; or a function of the parameters, such as
            `partial(AdamW, lr=1e-3)`, which takes none of the next three.
        lr: The initial learning rate; by default 0.1 for SGD, and 0.001 for Adam. Training follows
            a later change of `hparams.lr`, such as a `LearningRateFinder` makes.
        momentum: The momentum of SGD, or the first beta of Adam.
        weight_decay: The weight decay of all parameters.
        scheduler: `multistep`, `cosine`, `constant`, or a function of the optimiser. A named
            schedule spans the Trainer's `max_epochs`, or else its `max_steps`. To set the pace,
            give or return Lightning's dict, as in `{"scheduler": "cosine", "interval": "step"}`.
        milestones: Percents of the run at which `multistep` lowers the rate tenfold.
        freeze_batch_norm: Keep BatchNorm's statistics, as for fine-tuning on few images.
        compile: Run the model through `torch.compile`.

    Attributes:
        model: The network itself.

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

    def __init__(
        self,
        model: str | nn.Module = "resnet18",
        num_classes: int = 10,
        *,
        depth: int | None = None,
        transform: Any = None,
        classes: Sequence[str] | None = None,
        loss: str | Callable[[Tensor, Tensor], Tensor] = "cross_entropy",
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
        is_lr_given = lr is not None
        if lr is None:
            lr = 1e-3 if optimizer in ("adam", "adamw") else 0.1
        self._loss = loss
        self._optimizer = optimizer
        self._rates = RatePlan(scheduler, float(lr), is_lr_given)

        # A checkpoint holds only plain values, so it names no module and no function.
        named = {"model": model, "num_classes": num_classes, "depth": depth}
        weights = None if class_weights is None else [float(each) for each in class_weights]
        self.save_hyperparameters(
            {
                **(named if isinstance(model, str) else {}),
                "loss": FUNCTION if callable(loss) else loss,
                "class_weights": weights,
                "optimizer": saved_name("optimizer", optimizer, list(_OPTIMIZERS)),
                "lr": float(lr),
                "momentum": float(momentum),
                "weight_decay": float(weight_decay),
                "scheduler": saved_scheduler(self._rates),
                "milestones": [float(each) for each in milestones],
                "freeze_batch_norm": freeze_batch_norm,
                "compile": compile,
            }
        )

        #: What a checkpoint says about the model and its input, where that is known.
        self.spec: ModelSpec | None
        #: The fingerprints of the outliers that the model was trained against.
        self.outliers: Tensor | None = None
        #: How the model is trained, if that is known in full. Seeds of one model share it.
        self.recipe: dict[str, Any] | None = None
        self._random_weights: str | None = None
        if isinstance(model, str):
            self.model, self.spec = named_network(model, num_classes, depth, transform, classes)
            self._random_weights = weights_fingerprint(self.model)
        else:
            self.model = model
            self.spec = spec_of_own(model, transform, classes)

        if weights is not None:
            check_class_weights(weights)
        buffer = None if weights is None else torch.tensor(weights)
        self.register_buffer("class_weights", buffer, persistent=False)
        is_named = self.hparams["loss"] != FUNCTION
        self._by_name = loss_named(str(loss) if is_named else "cross_entropy")
        self._outlier_watch = OutlierWatch(self.hparams["loss"])
        self.criterion = self.configure_loss()
        self.metrics = StageMetrics(self.configure_metrics())

    def configure_loss(self) -> Callable[[Tensor, Tensor], Tensor]:
        """Return a function from a batch's logits and labels to its mean loss."""
        return self._loss if callable(self._loss) else self._named_loss

    def configure_metrics(self) -> dict[str, Metric]:
        """Return each stage's metrics by name. They take `preds` (logits) and `target` (labels)."""
        return {"accuracy": Accuracy()}

    def configure_optimizers(self) -> Any:
        """Return the `optimizer` and the `scheduler`."""
        parameters = self.parameters()
        if callbacks_of(self.trainer, BaseFinetuning):
            # That callback adds the frozen parameters later, with a rate of their own.
            parameters = (parameter for parameter in parameters if parameter.requires_grad)
        if callable(self._optimizer):
            optimizer = self._optimizer(parameters)
        else:
            optimizer = self._named_optimizer(self._optimizer, parameters)
        scheduler = self._rates.configure(self, optimizer, has_own_rate=callable(self._optimizer))
        return [optimizer], [scheduler]

    def forward(self, images: Tensor) -> Tensor:
        if self.spec:
            images = self.spec.transform.normalize(images)
        return logits_in(self.model(images))

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        loss = self._step("train/", batch)
        trainer: Any = self.trainer
        step = trainer.global_step + 1
        # Logging costs the host more than a step costs a GPU, so most steps log nothing.
        if trainer.log_every_n_steps and step % trainer.log_every_n_steps == 0:
            self.log("train/batch_loss", loss)
        if trainer.is_last_batch or step == trainer.max_steps:
            self._log_metrics("train/")
            rate = trainer.optimizers[0].param_groups[0]["lr"]
            self.log("lr", rate, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._step("val/", batch)
        self._log_metrics("val/")

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._step("test/", batch)
        self._log_metrics("test/")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        images, _ = images_and_labels(batch)
        return self(images)

    def setup(self, stage: str) -> None:
        if stage != "predict":
            self._check_weights_are_used()
        if stage != "fit":
            return
        check_no_lost_function(self._loss, self._optimizer, self._rates.source)
        if self.hparams["freeze_batch_norm"]:
            check_frozen_batch_norm(self.trainer, self)
        self._outlier_watch = OutlierWatch(self.hparams["loss"])
        data = getattr(self.trainer, "datamodule", None)
        if hasattr(data, "transform_for"):
            self._follow_our_datamodule(data)
        if self._random_weights:
            self.recipe = recipe_under(self.trainer, self) if self._is_as_built() else None
        prepare_for_training(self.model, self.spec, self.trainer, self.hparams["compile"])

    def teardown(self, stage: str) -> None:
        self._rates.release()

    def on_train_start(self) -> None:
        self._rates.start(self)
        if self.hparams["freeze_batch_norm"]:
            freeze_statistics(self.model)
        resumes_epoch = self.metrics.resume_epoch(self.current_epoch, self.trainer.world_size)
        if resumes_epoch and self.trainer.is_last_batch:  # No step is left to log that epoch.
            self._log_metrics("train/")

    def on_train_epoch_start(self) -> None:
        self.metrics.start_epoch()
        self._rates.follow(self)
        self._outlier_watch.start_epoch(self.trainer)

    def on_train_epoch_end(self) -> None:
        self._outlier_watch.end_epoch(self.trainer)

    def on_fit_end(self) -> None:
        self._outlier_watch.end_run(self.trainer)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.spec:
            recipe = self.recipe | {"steps": self.global_step} if self.recipe else None
            checkpoint.update(describe(self.spec, outliers=self.outliers, recipe=recipe))
        self.metrics.save_epoch(checkpoint)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate(checkpoint)
        if not continues_recipe(checkpoint, self.recipe):
            self.recipe = None
        self._rates.load(checkpoint)
        self.metrics.load_epoch(checkpoint)
        if self.spec is None or self.spec.assumed:
            self.spec = stored_spec(checkpoint, Path("the checkpoint")) or self.spec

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
        """Open what a Trainer or `train.py` has saved, or any other file that `--ckpt` takes.

        Nothing that the file names is imported or run. So give a network of your own again, as
        `model=`; and, to train on, any function that was the loss, optimiser or scheduler.

        Args:
            checkpoint_path: The file.
            map_location: The device to put the module on.
            strict: Whether a Trainer's file must hold exactly the module's weights.
            weights_only: It has no effect, since only tensors and plain values are ever read.
            **arguments: The constructor's, in place of the saved ones.
        """
        saved = read_saved_module(Path(checkpoint_path).expanduser(), cls, arguments)
        module = cls(**saved.arguments)
        module.hparams.update(saved.hyperparameters | dict(module.hparams))
        module.on_load_checkpoint(saved.content)
        saved.load_weights(module, module.model, strict)
        if saved.classifier:
            module.spec = saved.classifier.spec
            module.outliers = saved.classifier.outliers
        return module.to(map_location if isinstance(map_location, str | torch.device) else "cpu")

    def as_classifier(self) -> Classifier | nn.Module:
        """Return the network, with its transform and classes where they are known."""
        if self.spec is None or self.spec.assumed:
            return self.model
        return Classifier(self.model, self.spec, "a ClassifierModule", outliers=self.outliers)

    def _step(self, stage: str, batch: Any) -> Tensor:
        images, labels = images_and_labels(batch)
        logits = self(images).float()
        loss = self.criterion(logits, labels)
        self.metrics.add_step(stage, logits, labels, loss)
        return loss

    def _log_metrics(self, stage: str) -> None:
        metrics = self.metrics.up_to_date(stage)
        self.log_dict(metrics, prog_bar=True, on_step=False, on_epoch=True, batch_size=1)

    def _named_loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        if logits.requires_grad and needs_outliers(self.hparams["loss"]):
            self._outlier_watch.note(labels)
        weights: Any = self.class_weights
        return self._by_name(logits, labels, None if weights is None else weights.float())

    def _named_optimizer(self, name: str, parameters: Any) -> torch.optim.Optimizer:
        values = {key: self.hparams[key] for key in ("lr", "momentum", "weight_decay")}
        if name.startswith("adam"):
            values["betas"] = values.pop("momentum"), 0.999
        # Lightning cannot clip the gradients of a fused optimiser in float16.
        is_fused = self.device.type == "cuda" and not self.trainer.gradient_clip_val
        return _OPTIMIZERS[name](parameters, fused=is_fused or None, **values)

    def _follow_our_datamodule(self, data: Any) -> None:
        """Take the transform, the classes and the outliers from one of our DataModules."""
        transform = data.transform_for(data.train_set)
        self.spec = described(self.model, self.spec, transform, data.classes, data.sets.dataset)
        if self.criterion == self._named_loss:
            check_outliers(self.hparams["loss"], data.outliers is not None)
        self.outliers = data.outlier_fingerprints

    def _is_as_built(self) -> bool:
        """Tell whether the hyperparameters say everything: no function or weights were put in."""
        has_function = callable(self._optimizer) or callable(self._rates.source)
        has_named_loss = self.criterion == self._named_loss
        is_untrained = weights_fingerprint(self.model) == self._random_weights
        return has_named_loss and is_untrained and not has_function

    def _check_weights_are_used(self) -> None:
        """Refuse `class_weights` beside a loss that is never given them."""
        criterion: Any = self.criterion
        is_unweighted = isinstance(criterion, nn.CrossEntropyLoss) and criterion.weight is None
        if self.class_weights is not None and (criterion is self._loss or is_unweighted):
            raise InputError(
                "class_weights reach only the named losses. Give the weights to your own loss and "
                "leave class_weights out, or name one, as in 'cross_entropy:label_smoothing=0.1'."
            )
