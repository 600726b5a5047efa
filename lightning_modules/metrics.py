"""Means over an epoch's images."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor
from torchmetrics import MeanMetric


class EpochMean(MeanMetric):
    """Its sums stay in float32 under any precision, and can be carried over a stop."""

    update_called = True  # a carried sum is a result too

    def __init__(self) -> None:
        super().__init__(nan_strategy="disable")  # the NaN check would wait for the device

    def sum_and_count(self) -> list[float]:
        """Over all processes."""
        with self.sync_context():
            return [float(self.mean_value), float(self.weight)]

    def start_from(self, sum_and_count: list[float], processes: int) -> None:
        """Each process takes a share, since they are added up."""
        total, count = sum_and_count
        self.mean_value.fill_(total / processes)
        self.weight.fill_(count / processes)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Any:
        """Follow the module's device, and not its dtype: bfloat16 cannot count past 256."""
        return super()._apply(lambda state: state.to(fn(state).device), exclude_state)


class Accuracy(EpochMean):
    """Unlike torchmetrics' own, it need not be told the number of classes. It skips outliers."""

    def update(self, preds: Tensor, target: Tensor) -> None:  # type: ignore[override]
        # MeanMetric drops weights when its NaN check is off.
        self.mean_value += (preds.argmax(dim=1) == target).sum()
        self.weight += (target >= 0).sum()

    def compute(self) -> Tensor:
        """Return the share of ID images that are classified right, or 0 if there were none."""
        return self.mean_value / self.weight.clamp(min=1)
