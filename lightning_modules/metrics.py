"""A classifier's metrics over an epoch, which survive a stop in the middle of that epoch."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn
from torchmetrics import MeanMetric, Metric, MetricCollection

from lightning_modules.labels import as_hard

#: The checkpoint's entry for the sums of an unfinished training epoch.
EPOCH_SO_FAR = "epoch_so_far"
_STAGES = ("train/", "val/", "test/")
_MOST_PENDING = 32


class EpochMean(MeanMetric):
    """A mean whose sums stay in float32 under any precision, and can be saved and restored."""

    update_called = True  # A restored sum is a result too.

    def __init__(self) -> None:
        super().__init__(nan_strategy="disable")  # the NaN check would wait for the device

    def sum_and_count(self) -> list[float]:
        """Return the sum and the count of the values, over all processes."""
        with self.sync_context():
            return [float(self.mean_value), float(self.weight)]

    def start_from(self, sum_and_count: list[float], processes: int) -> None:
        """Restore a sum and a count. Each process takes a share, since they are added up later."""
        total, count = sum_and_count
        self.mean_value.fill_(total / processes)
        self.weight.fill_(count / processes)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Any:
        """Follow the module's device, and not its dtype: bfloat16 cannot count past 256."""
        return super()._apply(lambda state: state.to(fn(state).device), exclude_state)


class Accuracy(EpochMean):
    """The accuracy on ID images. Unlike torchmetrics' own, it needs no number of classes."""

    def update(self, preds: Tensor, target: Tensor) -> None:  # type: ignore[override]
        # MeanMetric drops weights when its NaN check is off.
        self.mean_value += (preds.argmax(dim=1) == target).sum()
        self.weight += (target >= 0).sum()

    def compute(self) -> Tensor:
        """Return the share of ID images that are classified right, or 0 if there were none."""
        return self.mean_value / self.weight.clamp(min=1)


class StageMetrics(nn.ModuleDict):
    """The mean loss and the other metrics of each stage: `train/`, `val/` and `test/`.

    Updating metrics costs the host more than a step costs a GPU. So the results of several steps
    are collected, and the metrics see them together.
    """

    def __init__(self, metrics: Mapping[str, Metric], logs_loss: bool = True) -> None:
        collection = MetricCollection({"loss": EpochMean(), **metrics}, compute_groups=False)
        super().__init__({stage: collection.clone(stage) for stage in _STAGES})
        self._logs_loss = logs_loss
        #: The metrics of each further loader, by stage and index. They are made during a run, so
        #: they are no submodules: the averaging callbacks need a module that stays as it was.
        self._of_later_loaders: dict[tuple[str, int], MetricCollection] = {}
        #: The logits, labels and losses of the steps that the metrics have not yet seen.
        self._pending: dict[str, list[tuple[Tensor, ...]]] = {stage: [] for stage in _STAGES}
        #: The epoch in which the loaded checkpoint was saved, and the sums until then.
        self._stored_epoch: int | None = None
        self._stored_sums: dict[str, list[float]] = {}

    def add_step(self, stage: str, logits: Tensor, labels: Tensor, loss: Tensor) -> None:
        pending = self._pending[stage]
        pending.append((logits.detach(), as_hard(labels), loss.detach().expand(len(labels))))
        if len(pending) == _MOST_PENDING:
            self.up_to_date(stage)

    def log_to(self, module: LightningModule, stage: str, loader: int = 0) -> None:
        """Log the metrics for the epoch's end. With several loaders, call this after each step."""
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
        """Return a loader's metrics, after updating them with the stage's pending steps."""
        metrics: Any = self._of_later_loader(stage, loader) if loader else self[stage]
        pending = self._pending[stage]
        if pending:
            logits, labels, losses = map(torch.cat, zip(*pending, strict=True))
            metrics.update(preds=logits, target=labels, value=losses)
            pending.clear()
        return metrics

    def start_run(self) -> None:
        """Reset the validation and test metrics, outside inference mode.

        `Trainer.validate` leaves sums that were made in that mode, which `fit` could not update.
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
        """Add the sums of the training epoch that is under way to a checkpoint."""
        sums = {name: mean.sum_and_count() for name, mean in self._training_means().items()}
        _, image_count = sums["train/loss"]
        checkpoint[EPOCH_SO_FAR] = sums if image_count else {}

    def load_epoch(self, checkpoint: Mapping[str, Any]) -> None:
        """Keep a checkpoint's sums for `resume_epoch`."""
        self._stored_epoch = checkpoint.get("epoch")
        self._stored_sums = checkpoint.get(EPOCH_SO_FAR, {})

    def resume_epoch(self, epoch: int, processes: int) -> bool:
        """Restore the loaded sums if they belong to this `epoch`, and tell whether they did."""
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
