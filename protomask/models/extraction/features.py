"""Run the model once per batch, and extract all the features that detectors use."""

import math
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from protomask.errors import InputError
from protomask.models.extraction.heads import Head
from protomask.models.extraction.layout import ACTIVATIONS, Layout
from protomask.models.extraction.patches import on_grid, stacked
from protomask.models.hardware import device_of, exact_float32
from protomask.models.passes import (
    MODEL_ERRORS,
    Tap,
    evaluating,
    hooked,
    input_dtype,
    standard_layout,
)
from protomask.tracing import is_exporting

EXTRAS = ("peaks", "moments", "patches")
#: The number of input values in one forward or backward pass. A backward pass keeps every
#: activation, which takes 33 MiB per 32 x 32 image in a DenseNet-100.
_FORWARD_VALUES, _BACKWARD_VALUES = 32 * 3 * 32 * 32, 16 * 3 * 32 * 32
#: The number of input values per CPU core, in a batch whose patch features are extracted.
_PATCH_VALUES = 2 * 3 * 448 * 448


class Features(NamedTuple):
    """The features and logits of a batch of N images. This is the input of `Detector.forward`.

    Each tensor is float32 and has one row per image.

    Attributes:
        pooled: The input of the model's final linear layer, of shape N x features.
        logits: The output of that layer, of shape N x classes.
        peaks: The spatial maximum of each channel of the last feature map. It is computed only
            if a detector lists "peaks" in its `needs` attribute, and is None otherwise.
        moments: Statistics of intermediate feature maps, using one map at each resolution. A row
            holds the spatial means of all their channels, followed by the standard deviations.
            It is computed only if a detector lists "moments" in `needs`, and is None otherwise.
        patches: A feature vector for each image patch, from each of several network blocks. The
            shape is N x height x width x blocks x channels. It is computed only for defect
            detection, and is None otherwise.

    Examples:
        >>> import torch
        >>> protomask.Features(torch.ones(2, 8), torch.zeros(2, 3)).pooled.shape
        torch.Size([2, 8])
    """

    pooled: Tensor
    logits: Tensor
    peaks: Tensor | None = None
    moments: Tensor | None = None
    patches: Tensor | None = None


Prepare = Callable[[Tensor], Tensor]


def unchanged(images: Tensor) -> Tensor:
    return images


def rows_of(features: Features, index: Any) -> Features:
    columns: Any = (None if column is None else column[index] for column in features)
    return Features(*columns)


def joined(parts: Sequence[Features]) -> Features:
    columns: Any = zip(*parts, strict=True)
    whole: Any = (None if column[0] is None else torch.cat(column) for column in columns)
    return parts[0] if len(parts) == 1 else Features(*whole)


def split_by_size(images: Tensor, values: int, least: int = 4) -> Sequence[Tensor]:
    if len(images) <= least:
        return [images]
    return images.split(max(values // images.shape[1:].numel(), least))


def gradient_parts(images: Tensor) -> Sequence[Tensor]:
    if images.is_cpu:
        return split_by_size(images, _BACKWARD_VALUES)
    return split_by_size(images, 4 * _BACKWARD_VALUES, 16)


def channel_moments(maps: Tensor) -> Tensor:
    """Return each channel's spatial mean and standard deviation, as a tensor of N x 2 x C."""
    maps = maps.float()
    mean = maps.mean(dim=(2, 3), keepdim=True)
    deviation = (maps - mean).square().mean(dim=(2, 3)).sqrt()  # torch.std is slow on CPUs.
    return torch.stack([mean[:, :, 0, 0], deviation], dim=1)


class Extractor(nn.Module):
    """A module that runs a classifier and returns its features and logits.

    The model is not modified. Its features are read through forward hooks that exist only during a
    call. `layout` says which of the model's modules to read.
    """

    def __init__(self, model: nn.Module, layout: Layout, head: Head | None = None) -> None:
        super().__init__()
        self.model, self.layout = model, layout
        self._parts = list(model.modules())
        #: On a CPU, images of this shape are passed to the model in channels-last memory format.
        self.channels_last: tuple[int, ...] | None = None
        self.needs_standard_layout = False
        #: Whether each batch goes through the model in one piece, regardless of the memory it
        #: takes.
        self.keeps_batches_whole = False
        with evaluating(model):
            self.head: Head = head or Head.of(model, layout.head, device_of(model))

    @property
    def extras(self) -> frozenset[str]:
        """The optional fields of `Features` that this model can supply, such as "moments"."""
        present = (self.layout.last_map, self.layout.stages, self.layout.blocks)
        return frozenset(name for name, taps in zip(EXTRAS, present, strict=True) if taps)

    def batch_size(self, wanted: int, shape: Sequence[int]) -> int:
        """Return the batch size for feature extraction, which is normally `wanted`.

        If patch features are extracted for defect detection, the batch size is capped, because they
        take megabytes per image. `shape` is the shape of one image, and larger images get a lower
        cap.
        """
        most = max(max(torch.get_num_threads(), 4) * _PATCH_VALUES // math.prod(shape), 1)
        return min(wanted, most) if self.layout.blocks else wanted

    def expect(self, count: int) -> None:
        """Tell the extractor that `count` more images are about to be processed.

        This base class ignores the hint. `TunedExtractor` uses it to decide whether the run is long
        enough to repay the time that it takes to optimise the model.
        """

    def paths_taken(self) -> dict[str, str]:
        """Return a dict that says which inference methods have run the model so far, and why.

        Each key names a method, such as plain PyTorch or OpenVINO. Its value says why no faster
        method was used, as in `{"plain": "the run is too short to repay further optimisation"}`.
        """
        return {"plain": "optimisation is turned off"}

    def forward(
        self, images: Tensor, extras: Collection[str] = (), prepare: Prepare = unchanged
    ) -> Features:
        """Run the model on a batch, and return its features and logits.

        Args:
            images: The batch of images.
            extras: The optional fields of `Features` to compute, such as "moments".
            prepare: A function that preprocesses the images, for example by normalising them.
        """
        with evaluating(self.model, self._parts), exact_float32(images.device):
            if is_exporting():
                return self._read(self.model, prepare(images), extras)
            if images.is_cpu and images.shape[1:] == self.channels_last:
                images = images.contiguous(memory_format=torch.channels_last)
            parts = self._forward_parts(images)
            # Each chunk is prepared just before it is run, so that it stays in the CPU's cache.
            return joined([self._read(self.model, prepare(part), extras) for part in parts])

    def gradient(self, images: Tensor, loss: Callable[[Features], Tensor]) -> Tensor:
        """Return the gradient of `loss(features)` with respect to the input images.

        This also works inside `torch.no_grad` and `torch.inference_mode`.
        """
        with evaluating(self.model, self._parts), exact_float32(images.device):
            parts = [images] if self.keeps_batches_whole else gradient_parts(images)
            return torch.cat([self._gradient(self.model, part, loss) for part in parts])

    def with_last_map(self, images: Tensor, change: Callable[[Tensor], Tensor]) -> Features:
        """Run the model with its last feature map modified, and return the features and logits.

        The function `change` receives the feature map just before global average pooling, and
        returns the map to use in its place.
        """
        if self.layout.last_map is None:
            raise InputError(
                "This model has no last feature map that is average-pooled into its head."
            )
        with evaluating(self.model, self._parts), exact_float32(images.device):
            parts = self._forward_parts(images)
            return joined([self._read(self.model, part, (), change) for part in parts])

    def _forward_parts(self, images: Tensor) -> Sequence[Tensor]:
        """Split a batch into chunks that fit in the CPU's cache. A GPU batch is not split."""
        if self.keeps_batches_whole or not images.is_cpu:
            return [images]
        return split_by_size(images, _FORWARD_VALUES)

    def _gradient(
        self, model: nn.Module, images: Tensor, loss: Callable[[Features], Tensor]
    ) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            images = images.clone().requires_grad_()
            return torch.autograd.grad(loss(self._read(model, images, ())), images)[0]

    def _read(
        self,
        model: nn.Module,
        images: Tensor,
        extras: Collection[str],
        change_map: Callable[[Tensor], Tensor] | None = None,
    ) -> Features:
        layout, form, count = self.layout, self.layout.head, images.shape[0]
        stages = layout.stages if "moments" in extras else ()
        last_map = layout.last_map if "peaks" in extras or change_map else None
        blocks = layout.blocks if "patches" in extras else ()
        if self.needs_standard_layout and model is self.model:
            images = standard_layout(images)
        # This holds the head's features under the module's name, moments or patches under the
        # (module name, call index) pair, and the last feature map under None.
        found: dict[Any, Tensor] = {}

        def note(tap: Tap, taken: Tensor, output: Tensor) -> None:
            if tap[0] in form.modules:
                found[tap[0]] = output if form.after else taken
            if tap in stages:
                found[tap] = channel_moments(output)
            if tap in blocks:
                found[tap] = on_grid(output, *(n // layout.patch_size for n in images.shape[2:]))
            if tap == last_map:
                found[None] = taken if layout.last_step == "input" else output

        names = {*form.modules, *(tap[0] for tap in (*stages, *blocks, last_map) if tap)}
        try:
            with hooked(model, names, note):
                output = model(images.to(input_dtype(model)))
        except MODEL_ERRORS:
            if is_exporting():
                raise
            is_standard = images.stride() == standard_layout(images).stride()
            # A model that calls view() fails on channels-last input, so retry without it.
            if model is self.model and not is_standard:
                self.needs_standard_layout = True
                return self._read(model, images, extras, change_map)
            if count != 1:
                raise
            # A model that calls squeeze() loses the batch dimension of a single image.
            twice = torch.cat([images, images])
            return rows_of(self._read(model, twice, extras, change_map), slice(1))
        pooled = form.pooled(model, [found[name] for name in form.modules], count)
        peaks = None
        if last_map:  # The map is read only now, after any in-place activation has changed it.
            maps = ACTIVATIONS[layout.last_step](found[None])
            if change_map:
                pooled = form.as_head_takes(change_map(maps.float()).mean(dim=(2, 3)))
            else:
                peaks = maps.amax(dim=(2, 3)).float()
        logits = None if self.head.linear else form.own_logits(output, count)
        features = self._features(pooled, peaks, [found[tap] for tap in stages], logits)
        if not blocks:
            return features
        patches = stacked([found[tap] for tap in blocks])
        return features._replace(patches=patches.to(features.pooled.device))

    def _features(
        self, pooled: Tensor, peaks: Tensor | None, stages: list[Tensor], logits: Any = None
    ) -> Features:
        moments = torch.cat(stages, 2).flatten(1) if stages else None
        device, columns = self.head.weight.device, (pooled, logits, peaks, moments)
        moved: Any = [column if column is None else column.to(device) for column in columns]
        return Features(moved[0], self.head(moved[0]) if logits is None else moved[1], *moved[2:])


def joined_directions(features: Features) -> Tensor:
    """Concatenate `features.pooled` and `features.moments` into one vector per image.

    Both are L2-normalised first. The moments are the per-channel means and standard deviations of
    intermediate feature maps. If they are None, only the pooled features are used.
    """
    parts = (features.pooled, features.moments)
    return torch.cat([nn.functional.normalize(part) for part in parts if part is not None], dim=1)
