"""The LightningModule that trains a classifier, by default on the paper's recipe."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import torch
from lightning import LightningModule
from lightning.pytorch.callbacks import BaseFinetuning
from torch import Tensor, nn
from torchmetrics import Metric, MetricCollection

from lightning_modules.averaging import callbacks_of, check_frozen_batch_norm
from lightning_modules.losses import check_class_weights, check_outliers, loss_named, needs_outliers
from lightning_modules.metrics import Accuracy, EpochMean
from lightning_modules.outlier_watch import OutlierWatch
from lightning_modules.rates import RatePlan
from lightning_modules.recipe import continues_recipe, recipe_under
from lightning_modules.schedule import SHAPES
from lightning_modules.stored_runs import migrate
from protomask.data.fingerprints import weights_fingerprint
from protomask.data.labels import class_list
from protomask.data.preprocessing.pipelines import as_transform
from protomask.data.preprocessing.transform import Transform
from protomask.data.streams import images_and_labels
from protomask.errors import InputError, naming_keywords, unknown
from protomask.files import PathName
from protomask.models.backbones import OWN, ModelSpec
from protomask.models.loading.checkpoints import Classifier, describe, stored_spec
from protomask.models.loading.overrides import model_to_train, no_size, open_classifier
from protomask.models.loading.state_dicts import load_exactly
from protomask.models.loading.weight_files import read_weight_file, weights_in
from protomask.models.passes import logits_in, probe_images, run_model

_STAGES = ("train/", "val/", "test/")
_FUNCTION = "a function"
_MOST_PENDING = 32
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
        num_classes: Of a named model.
        depth: Of a `densenet` (100) or a `wideresnet` (28).
        transform: How your own loader prepares images, to be recorded in checkpoints: a
            `protomask.Transform`, or a torchvision `Compose`. Our DataModules supply theirs.
        classes: The class names, likewise.
        loss: `cross_entropy`, `logitnorm`, `outlier_exposure` or `energy_margin`, with any
            settings as in `logitnorm:temperature=0.02`; or a function of the logits and the
            labels. The last two need outliers in the batches, with the label -1.
        class_weights: A weight for each class. A named loss then takes the weighted mean of its
            cross-entropy, as `torch.nn.CrossEntropyLoss` does.
        optimizer: `sgd`, `nesterov`, `adam` or `adamw`; or a function of the parameters, such as
            `partial(AdamW, lr=1e-3)`, which takes none of the next three.
        lr: The initial learning rate; by default 0.1 for SGD, and 0.001 for Adam. Training follows
            a later change of `hparams.lr`, such as a `LearningRateFinder` makes.
        momentum: SGD's; for Adam, its first beta.
        weight_decay: Of all parameters.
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
        self._loss, self._optimizer = loss, optimizer
        is_lr_given = lr is not None
        if lr is None:
            lr = 1e-3 if optimizer in ("adam", "adamw") else 0.1
        self._rates = RatePlan(scheduler, float(lr), is_lr_given)
        named = {"model": model, "num_classes": num_classes, "depth": depth}
        self.save_hyperparameters(
            {
                **(named if isinstance(model, str) else {}),
                "loss": _FUNCTION if callable(loss) else loss,
                "class_weights": None if class_weights is None else list(map(float, class_weights)),
                "optimizer": _name_of("optimizer", optimizer, list(_OPTIMIZERS)),
                "lr": float(lr),
                "momentum": float(momentum),
                "weight_decay": float(weight_decay),
                "scheduler": _plain_scheduler(self._rates),
                "milestones": list(map(float, milestones)),
                "freeze_batch_norm": freeze_batch_norm,
                "compile": compile,
            }
        )
        #: What a checkpoint says about the model and its input, where that is known.
        self.spec: ModelSpec | None = None
        #: The fingerprints of the outliers that it was trained against.
        self.outliers: Tensor | None = None
        #: How it is trained, if that is known in full. Seeds of one model share their recipe.
        self.recipe: dict[str, Any] | None = None
        self._random_weights: str | None = None
        if isinstance(model, str):
            numbers = tuple(map(str, range(num_classes)))
            model, spec = model_to_train(
                None, numbers, None, arch=model, transform=transform, depth=depth
            )
            self.spec = replace(spec, classes=class_list(classes), assumed=transform is None)
            self._random_weights = weights_fingerprint(model)
        self.model = model
        if self.spec is None and (given := as_transform(transform, no_size)):
            self._record(given, class_list(classes))

        weights = self.hparams["class_weights"]
        if weights is not None:
            check_class_weights(weights)
        self.register_buffer("class_weights", weights and torch.tensor(weights), persistent=False)
        self._by_name = loss_named(
            "cross_entropy" if self.hparams["loss"] == _FUNCTION else str(loss)
        )
        self._outlier_watch = OutlierWatch(self.hparams["loss"])
        self.criterion = self.configure_loss()
        metrics = MetricCollection(
            {"loss": EpochMean(), **self.configure_metrics()}, compute_groups=False
        )
        self.metrics: Any = nn.ModuleDict({stage: metrics.clone(stage) for stage in _STAGES})
        #: The logits, labels and loss of the steps that the metrics have not yet seen.
        self._pending: dict[str, list[tuple[Tensor, ...]]] = {stage: [] for stage in _STAGES}
        self._stopped_in: tuple[int | None, dict[str, Any]] = None, {}

    def configure_loss(self) -> Callable[[Tensor, Tensor], Tensor]:
        """A function from a batch's logits and labels to its mean loss."""
        return self._loss if callable(self._loss) else self._named_loss

    def configure_metrics(self) -> dict[str, Metric]:
        """By name, metrics of the logits (`preds`) and the labels (`target`), for each stage."""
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
            values = {name: self.hparams[name] for name in ("lr", "momentum", "weight_decay")}
            if self._optimizer.startswith("adam"):
                values["betas"] = values.pop("momentum"), 0.999
            # Lightning cannot clip the gradients of a fused optimiser in float16.
            is_fused = self.device.type == "cuda" and not self.trainer.gradient_clip_val
            make = _OPTIMIZERS[self._optimizer]
            optimizer = make(parameters, fused=is_fused or None, **values)
        scheduler = self._rates.configure(self, optimizer, has_own_rate=callable(self._optimizer))
        return [optimizer], [scheduler]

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
        path = Path(checkpoint_path).expanduser()
        content, accepted = read_weight_file(path), inspect.signature(cls).parameters
        takes_any = any(each.kind is each.VAR_KEYWORD for each in accepted.values())
        saved = content.get("hyper_parameters", {}) if "epoch_so_far" in content else {}
        values = {name: value for name, value in saved.items() if takes_any or name in accepted}
        values, found = values | arguments, None
        if (takes_any or "model" in accepted) and not isinstance(values.get("model"), nn.Module):
            changes: Any = {name: arguments.get(name) for name in ("transform", "classes")}
            found = open_classifier(path, arguments.get("model"), **changes)
            values["model"] = found.model
        module = cls(**values)
        module.hparams.update(saved | dict(module.hparams))
        module.on_load_checkpoint(content)
        if saved:
            module.load_state_dict(content["state_dict"], strict)
        elif found is None:
            load_exactly(module.model, weights_in(content, path), str(path), "that model")
        if found:
            module.spec, module.outliers = found.spec, found.outliers
        return module.to(map_location if isinstance(map_location, str | torch.device) else "cpu")

    def as_classifier(self) -> Classifier | nn.Module:
        """The network, with its transform and classes where they are known."""
        if self.spec is None or self.spec.assumed:
            return self.model
        return Classifier(self.model, self.spec, "a ClassifierModule", outliers=self.outliers)

    def forward(self, images: Tensor) -> Tensor:
        images = self.spec.transform.normalize(images) if self.spec else images
        return logits_in(self.model(images))

    def setup(self, stage: str) -> None:
        if stage != "predict":
            self._check_weights_are_used()
        if stage != "fit":
            return
        if _FUNCTION in (self._loss, self._optimizer, self._rates.source):
            raise InputError(
                "This module was trained with a function as its loss, optimizer or scheduler, "
                "which no checkpoint holds. Give it again to load_from_checkpoint."
            )
        if self.hparams["freeze_batch_norm"]:
            check_frozen_batch_norm(self.trainer, self)
        self._outlier_watch = OutlierWatch(self.hparams["loss"])
        data: Any = getattr(self.trainer, "datamodule", None)
        if hasattr(data, "transform_for"):
            self._record(data.transform_for(data.train_set), data.classes, data.sets.dataset)
            if self.criterion == self._named_loss:
                check_outliers(self.hparams["loss"], data.outliers is not None)
            self.outliers = data.outlier_fingerprints
        if self._random_weights:
            self.recipe = recipe_under(self.trainer, self) if self._is_as_built() else None
        if not self.model.training:  # as it comes from a file
            self.model.train()
        # Other code may call view(), and on MPS, BatchNorm's backward pass fails.
        if self.spec and self.spec.arch != OWN and self.trainer.strategy.root_device.type != "mps":
            self.model.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
        # Lightning converts only after loading a checkpoint, which would round float64 weights.
        self.trainer.precision_plugin.convert_module(self.model)
        if self.hparams["compile"]:
            self.model.compile()  # in place, so the checkpoint's keys stay plain

    def teardown(self, stage: str) -> None:
        self._rates.release()

    def on_train_start(self) -> None:
        self._rates.start(self)
        for layer in self.model.modules():
            if self.hparams["freeze_batch_norm"] and hasattr(layer, "running_mean"):
                layer.eval()
        epoch, sums = self._stopped_in
        if epoch == self.current_epoch and sums:
            for name, mean in self._training_means().items():
                mean.start_from(sums[name], self.trainer.world_size)
            if self.trainer.is_last_batch:
                self._log_means("train/")
        self._stopped_in = None, {}

    def on_train_epoch_start(self) -> None:
        self.metrics["train/"].reset()
        self._pending["train/"].clear()
        self._rates.follow(self)
        self._outlier_watch.start_epoch(self.trainer)

    def on_train_epoch_end(self) -> None:
        self._outlier_watch.end_epoch(self.trainer)

    def on_fit_end(self) -> None:
        self._outlier_watch.end_run(self.trainer)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        trainer: Any = self.trainer
        loss, step = self._step("train/", batch), trainer.global_step + 1
        # Logging and metrics cost the host more than a GPU's step, so most steps skip them.
        if trainer.log_every_n_steps and step % trainer.log_every_n_steps == 0:
            self.log("train/batch_loss", loss)
        if len(self._pending["train/"]) == _MOST_PENDING:
            self._update_metrics("train/")
        # An epoch that is stopped, to be resumed, has no figures yet.
        if trainer.is_last_batch or step == trainer.max_steps:
            self._log_means("train/")
            rate = self.trainer.optimizers[0].param_groups[0]["lr"]
            self.log("lr", rate, on_step=False, on_epoch=True, batch_size=1, sync_dist=True)
        return loss

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        self._step("val/", batch)
        self._log_means("val/")

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self._step("test/", batch)
        self._log_means("test/")

    def predict_step(self, batch: Any, batch_idx: int, dataloader_idx: int = 0) -> Tensor:
        return self(images_and_labels(batch)[0])

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if self.spec:
            recipe = self.recipe | {"steps": self.global_step} if self.recipe else None
            checkpoint.update(describe(self.spec, outliers=self.outliers, recipe=recipe))
        sums = {name: mean.sum_and_count() for name, mean in self._training_means().items()}
        checkpoint["epoch_so_far"] = sums if sums["train/loss"][1] else {}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        migrate(checkpoint)
        if not continues_recipe(checkpoint, self.recipe):
            self.recipe = None
        self._rates.stored_lr = checkpoint.get("hyper_parameters", {}).get("lr")
        self._stopped_in = checkpoint.get("epoch"), checkpoint.get("epoch_so_far", {})
        if self.spec is None or self.spec.assumed:
            self.spec = stored_spec(checkpoint, Path("the checkpoint")) or self.spec

    def _step(self, stage: str, batch: Any) -> Tensor:
        images, labels = images_and_labels(batch)
        logits = self(images).float()
        loss = self.criterion(logits, labels)
        self._pending[stage].append((logits.detach(), labels, loss.detach().expand(len(labels))))
        return loss

    def _update_metrics(self, stage: str) -> None:
        if pending := self._pending[stage]:
            logits, labels, losses = map(torch.cat, zip(*pending, strict=True))
            self.metrics[stage].update(preds=logits, target=labels, value=losses)
            pending.clear()

    def _log_means(self, stage: str) -> None:
        self._update_metrics(stage)
        self.log_dict(
            self.metrics[stage], prog_bar=True, on_step=False, on_epoch=True, batch_size=1
        )

    def _training_means(self) -> dict[str, EpochMean]:
        self._update_metrics("train/")
        means = self.metrics["train/"].items()
        return {name: mean for name, mean in means if isinstance(mean, EpochMean)}

    def _named_loss(self, logits: Tensor, labels: Tensor) -> Tensor:
        if logits.requires_grad and needs_outliers(self.hparams["loss"]):
            self._outlier_watch.note(labels)
        weights: Any = self.class_weights
        return self._by_name(logits, labels, None if weights is None else weights.float())

    def _is_as_built(self) -> bool:
        """Tell whether the hyperparameters say everything: no function or weights were put in."""
        functions = callable(self._optimizer) or callable(self._rates.source)
        has_named_loss = self.criterion == self._named_loss
        is_untrained = weights_fingerprint(self.model) == self._random_weights
        return has_named_loss and is_untrained and not functions

    def _check_weights_are_used(self) -> None:
        """Refuse `class_weights` beside a loss that is never given them."""
        criterion: Any = self.criterion
        is_unweighted = isinstance(criterion, nn.CrossEntropyLoss) and criterion.weight is None
        if self.class_weights is not None and (criterion is self._loss or is_unweighted):
            raise InputError(
                "class_weights reach only the named losses. Give the weights to your own loss and "
                "leave class_weights out, or name one, as in 'cross_entropy:label_smoothing=0.1'."
            )

    def _record(
        self, transform: Transform, classes: tuple[str, ...] | None, dataset: str | None = None
    ) -> None:
        if self.spec is None:
            count = logits_in(run_model(self.model, probe_images(transform.shape))).shape[1]
            self.spec = ModelSpec(OWN, count, transform)
        known = {"transform": transform, "classes": classes, "dataset": dataset}
        self.spec = replace(self.spec, assumed=False, **known)  # type: ignore[arg-type]


def _plain_scheduler(rates: RatePlan) -> str | dict[str, Any]:
    """Return the `scheduler` argument in a form that a checkpoint can hold."""
    name = _name_of("scheduler", rates.source, SHAPES)
    if name == _FUNCTION or not rates.options:
        return name
    return {"scheduler": name, **rates.options}


def _name_of(kind: str, choice: Any, names: Sequence[str]) -> str:
    """A checkpoint holds no function, but says that there was one."""
    if callable(choice) or choice == _FUNCTION:
        return _FUNCTION
    if choice not in names:
        raise unknown(kind, choice, names)
    return choice
