"""A classifier's per-epoch metrics, which can be saved and restored in the middle of an epoch."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import MeanMetric, Metric, MetricCollection

from lightning_modules.labels import as_hard
from protomask.models.passes import two_or_more

#: The checkpoint's entry for the sums of an unfinished training epoch.
EPOCH_SO_FAR = "epoch_so_far"
_STAGES = ("train/", "val/", "test/")
_MOST_PENDING = 32


class EpochMean(MeanMetric):
    """A running mean that can be saved in a checkpoint and restored.

    It stays in float32 even if the model is converted to another dtype, such as bfloat16.
    """

    update_called = True  # This lets `compute` use a restored sum without a warning.

    def __init__(self) -> None:
        # Checking for NaN would make the CPU wait for the GPU.
        super().__init__(nan_strategy="disable")

    def sum_and_count(self) -> list[float]:
        """Return the sum and the count of the values, over all processes."""
        with self.sync_context():
            return [float(self.mean_value), float(self.weight)]

    def start_from(self, sum_and_count: list[float], processes: int) -> None:
        """Restore the running sum and count from a checkpoint.

        The saved values are totals over all processes. Each process restores an equal share of
        them, because torchmetrics adds up all the processes' values when it computes the mean. For
        example, with 4 processes, a saved count of 100 is restored as 25 on each.
        """
        total, count = sum_and_count
        self.mean_value.fill_(total / processes)
        self.weight.fill_(count / processes)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Any:
        """Move the metric's state to the module's new device, but ignore a change of dtype.

        The state includes a count of images, and bfloat16 can count exactly only up to 256.
        """
        return super()._apply(lambda state: state.to(fn(state).device), exclude_state)


class MeanLoss(EpochMean):
    """The weighted mean of the images' losses, or 0 if no image has any weight."""

    def update(self, value: Tensor, image_weights: Tensor) -> None:  # type: ignore[override]
        # A batch of outliers alone may have the loss NaN, but then has no weight.
        self.mean_value += torch.where(image_weights > 0, value.float() * image_weights, 0).sum()
        self.weight += image_weights.sum()

    def compute(self) -> Tensor:
        return self.mean_value / torch.where(self.weight > 0, self.weight, 1)


class Accuracy(EpochMean):
    """The classification accuracy on in-distribution images, ignoring outliers (label -1).

    Unlike the accuracy in torchmetrics, it does not need to know the number of classes. A network
    with a single output predicts the class 1 if that logit is positive.
    """

    def update(self, preds: Tensor, target: Tensor) -> None:  # type: ignore[override]
        predicted = two_or_more(preds.reshape(len(preds), -1)).argmax(dim=1)
        target = target.reshape(len(predicted))
        if target.is_floating_point():  # A binary label may be a probability.
            target = target.round()
        # Update the sums directly, because MeanMetric ignores weights when its NaN check is off.
        self.mean_value += (predicted == target).sum()
        self.weight += (target >= 0).sum()

    def compute(self) -> Tensor:
        """Return the accuracy as a fraction, or 0 if no in-distribution image has been seen."""
        return self.mean_value / self.weight.clamp(min=1)


class StageMetrics(nn.ModuleDict):
    """The mean loss and the other metrics for each stage: `train/`, `val/` and `test/`.

    Updating the metrics can take longer than a training step on a GPU. The outputs of several steps
    are therefore buffered, and the metrics are updated with all of them at once.
    """

    def __init__(self, metrics: Mapping[str, Metric], logs_loss: bool = True) -> None:
        collection = MetricCollection({"loss": MeanLoss(), **metrics}, compute_groups=False)
        super().__init__({stage: collection.clone(stage) for stage in _STAGES})
        self._logs_loss = logs_loss
        #: The metrics of the second and later dataloaders, by stage and index. They are created
        #: during a run, so they are not registered as submodules. The weight-averaging callbacks
        #: need the module's structure to stay the same.
        self._of_later_loaders: dict[tuple[str, int], MetricCollection] = {}
        #: The logits, labels, losses and image weights of the steps that the metrics have not seen.
        self._pending: dict[str, list[tuple[Tensor, ...]]] = {stage: [] for stage in _STAGES}
        #: The epoch in which the loaded checkpoint was saved, and its running sums at that point.
        self._stored_epoch: int | None = None
        self._stored_sums: dict[str, list[float]] = {}

    def add_step(
        self, stage: str, logits: Tensor, labels: Tensor, loss: Tensor, image_weights: Tensor | None
    ) -> None:
        """Record a step's outputs. `image_weights` says how much each image counts in `loss`."""
        losses = loss.detach().expand(len(labels))
        weights = torch.ones_like(losses) if image_weights is None else image_weights
        pending = self._pending[stage]
        pending.append((logits.detach(), as_hard(labels), losses, weights.float()))
        if len(pending) == _MOST_PENDING:
            self.up_to_date(stage)

    def log_to(self, module: LightningModule, stage: str, loader: int = 0) -> None:
        """Pass the metrics of a stage, such as `val/`, to `module.log` for logging at epoch end.

        `loader` is the index of the dataloader. With several dataloaders, call this method after
        every step, or one dataloader's batches could be counted in another's metrics.
        """
        # A stage buffers the outputs of recent steps in a single list for all of its dataloaders.
        # `up_to_date` adds that whole list to the metrics of `loader`.
        for name, metric in self.up_to_date(stage, loader).items():
            if name == f"{stage}loss" and not self._logs_loss:
                continue
            module.log(
                name,
                metric,
                prog_bar=True,
                on_step=False,
                on_epoch=True,
                batch_size=1,
                metric_attribute=name,  # Lightning would look for it among the submodules.
            )

    def up_to_date(self, stage: str, loader: int = 0) -> MetricCollection:
        """Return the up-to-date metrics of a stage, such as `val/`, for dataloader number `loader`.

        The outputs of recent steps wait in a buffer, so they are first added to the metrics.
        """
        metrics: Any = self._of_later_loader(stage, loader) if loader else self[stage]
        pending = self._pending[stage]
        if pending:
            logits, labels, losses, weights = map(torch.cat, zip(*pending, strict=True))
            metrics.update(preds=logits, target=labels, value=losses, image_weights=weights)
            pending.clear()
        return metrics

    def start_run(self) -> None:
        """Reset the validation and test metrics at the start of a Trainer run.

        Call this outside `torch.inference_mode`. After `Trainer.validate`, the metrics hold tensors
        that were created in inference mode, and `Trainer.fit` cannot update such tensors. The reset
        replaces them with ordinary ones.
        """
        self._of_later_loaders.clear()
        for stage in ("val/", "test/"):
            metrics: Any = self[stage]
            metrics.reset()

    def start_epoch(self) -> None:
        """Reset the training metrics."""
        metrics: Any = self["train/"]
        metrics.reset()
        self._pending["train/"].clear()

    def save_epoch(self, checkpoint: dict[str, Any]) -> None:
        """Write the running sums of the current epoch's training metrics into a checkpoint dict."""
        sums = {name: mean.sum_and_count() for name, mean in self._training_means().items()}
        _, image_count = sums["train/loss"]
        checkpoint[EPOCH_SO_FAR] = sums if image_count else {}

    def load_epoch(self, checkpoint: Mapping[str, Any]) -> None:
        """Read the training metrics' running sums from a checkpoint, to be restored later."""
        self._stored_epoch = checkpoint.get("epoch")
        self._stored_sums = checkpoint.get(EPOCH_SO_FAR, {})

    def resume_epoch(self, epoch: int, processes: int) -> bool:
        """Restore the training metrics' running sums, which `load_epoch` read from a checkpoint.

        `epoch` is the epoch in which training resumes, and `processes` is the number of training
        processes. The sums are restored only if the checkpoint was saved partway through that
        epoch. Return whether they were restored.
        """
        sums, self._stored_sums = self._stored_sums, {}
        if not sums or epoch != self._stored_epoch:
            return False
        for name, mean in self._training_means().items():
            mean.start_from(sums[name], processes)
        return True

    def _of_later_loader(self, stage: str, loader: int) -> MetricCollection:
        first: Any = self[stage]
        if (stage, loader) not in self._of_later_loaders:
            metrics = first.clone()
            metrics.reset()
            self._of_later_loaders[stage, loader] = metrics
        return self._of_later_loaders[stage, loader]

    def _training_means(self) -> dict[str, EpochMean]:
        metrics = self.up_to_date("train/")
        return {name: mean for name, mean in metrics.items() if isinstance(mean, EpochMean)}
