"""The tuned path: run inference with an optimised form of the model that gives the same output.

The form is chosen from the estimated FLOPs, never from timing. The same model, input and installed
packages therefore always take the same path.
"""

from collections.abc import Callable, Collection, Mapping
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor, nn

from protomask.data.fingerprints import bytes_tensor, tensors_fingerprint
from protomask.errors import reason
from protomask.models.backbones.densenet import DenseNet
from protomask.models.extraction.features import (
    Extractor,
    Features,
    Prepare,
    gradient_parts,
    joined,
    unchanged,
)
from protomask.models.extraction.heads import Head, HeadForm
from protomask.models.extraction.layout import Layout
from protomask.models.fast import runtime
from protomask.models.fast.dense_inference import DensePass
from protomask.models.fast.folding import folded_copy
from protomask.models.fast.operations import Operations
from protomask.models.fast.threads import map_micro_batches
from protomask.models.hardware import exact_float32
from protomask.models.passes import evaluating, input_dtype, probe_images, same, standard_layout

#: The total FLOPs of a run from which it pays to make an optimised copy, and to export a graph.
COPY_FROM_FLOPS, RUNTIME_FROM_FLOPS = 2e10, 5e11
RUNTIME_FROM_IMAGES = 1000
_MICRO_BATCH_PIXELS = 16 * 32 * 32
_SHORT = "the run is too short to repay further optimisation"

Pass = Callable[[Tensor], Features]


class GraphStore(Protocol):
    """The interface for saving exported ONNX graphs, so that a later run can reuse them.

    The feature cache implements it.
    """

    def load(self, name: str) -> Mapping[str, Tensor] | None: ...

    def save(self, name: str, tensors: Mapping[str, Tensor]) -> None: ...


class _Form(NamedTuple):
    """One way to run the model, such as in plain PyTorch or with OpenVINO."""

    name: str
    #: Why no faster form is used.
    why: str
    one_pass: Pass
    #: The number of images that one core processes at a time.
    size: int


class TunedExtractor(Extractor):
    """A feature extractor that speeds up inference for a model whose weights no longer change.

    Depending on the model and the length of the run, it uses the unmodified model, a copy with
    BatchNorm folded in, a special DenseNet pass, or OpenVINO. In float32, all give the same
    features up to rounding.
    """

    def __init__(
        self,
        model: nn.Module,
        layout: Layout,
        dtype: torch.dtype = torch.float32,
        head: Head | None = None,
        store: GraphStore | None = None,
    ) -> None:
        super().__init__(model, layout, head)
        self.dtype, self._store = dtype, store
        self._expected = self._seen = self._flops_an_image = 0
        self._taken: dict[str, str] = {}
        #: The optimised forms tried so far. A form that failed is None, paired with the reason.
        self._copies: dict[torch.device, tuple[nn.Module | None, str]] = {}
        self._graphs: dict[tuple[torch.Size, frozenset[str]], tuple[Pass | None, str]] = {}
        self._dense_passes: dict[torch.device, DensePass] = {}

    def expect(self, count: int) -> None:
        self._expected += count

    def paths_taken(self) -> dict[str, str]:
        return dict(self._taken)

    @torch.inference_mode(False)
    @torch.no_grad()
    def forward(
        self, images: Tensor, extras: Collection[str] = (), prepare: Prepare = unchanged
    ) -> Features:
        self._seen += len(images)
        with evaluating(self.model, self._parts), exact_float32(images.device):
            form = self._choose(images, frozenset(extras), prepare)
            self._taken.setdefault(form.name, form.why)
            if form.name == "plain" and self.dtype == torch.float32:
                return super().forward(images, extras, prepare)
            one_pass = torch.no_grad()(form.one_pass)
            return joined(_map(lambda part: one_pass(prepare(part)), images, form.size))

    def gradient(self, images: Tensor, loss: Callable[[Features], Tensor]) -> Tensor:
        with evaluating(self.model, self._parts), exact_float32(images.device):
            copy, _ = self._copy(images[:2])

            def one_pass(part: Tensor) -> Tensor:
                model = self.model if copy is None else copy
                return self._gradient(model, _laid_out(part, copy), loss)

            size = max(_micro_batch(images) // 4, 1)
            parts = gradient_parts(images)
            return torch.cat([x for part in parts for x in _map(one_pass, part, size)])

    def _choose(self, images: Tensor, extras: frozenset[str], prepare: Prepare) -> _Form:
        probe, size = prepare(images[:2]), _micro_batch(images)
        plain = partial(self._eager, None, self.dtype, extras)
        if images.is_cpu and images.is_floating_point() and not images.isfinite().all():
            return _Form("plain", "a faster form could hide a NaN in the input", plain, size)
        if self.layout.blocks:
            return _Form(
                "micro-batches", "optimising the model does not pay for large images", plain, size
            )
        if images.is_cpu and self._flops(probe) < COPY_FROM_FLOPS:
            return _Form("plain", _SHORT, plain, size)
        if type(self.model) is DenseNet and self.layout.head == HeadForm(("fc",)):
            if images.device not in self._dense_passes:
                self._dense_passes[images.device] = DensePass(self.model, self.dtype)
            return _Form("DenseNet pass", "", partial(self._dense, extras), size)
        compiled, why = self._graph(probe, extras)
        if compiled:
            return _Form("OpenVINO", "", compiled, _graph_batch(probe))
        copy, note = self._copy(probe)
        why = f"{why}; {note}" if note else why
        if copy is None:
            return _Form("plain", why, plain, size)
        return _Form("folded copy", why, partial(self._eager, copy, self.dtype, extras), size)

    def _flops(self, probe: Tensor) -> int:
        """Estimate the FLOPs that it takes to run the model on all images of the current job.

        The cost per image is measured on the first image of the batch `probe`. It is multiplied by
        the number of images announced with `expect`, or by the number seen so far if that is
        larger.
        """
        if not self._flops_an_image:
            with Operations() as operations:
                self._eager(None, torch.float32, (), probe[:1])
            self._flops_an_image = max(operations.flops, 1)
        return self._flops_an_image * max(self._expected, self._seen)

    def _graph(self, probe: Tensor, extras: frozenset[str]) -> tuple[Pass | None, str]:
        key = probe.shape[1:], extras
        is_float32 = self.dtype == input_dtype(self.model) == torch.float32
        if not (is_float32 and probe.is_cpu and probe.ndim == 4):
            return None, "OpenVINO runs only images in float32 on a CPU"
        count = max(self._expected, self._seen)
        if count < RUNTIME_FROM_IMAGES or self._flops(probe) < RUNTIME_FROM_FLOPS:
            return None, _SHORT
        if any(shape != key[0] for shape, _ in self._graphs):
            return None, "OpenVINO gets only the first size of image"
        if any(part._forward_hooks or part._forward_pre_hooks for part in self._parts):
            return None, "OpenVINO would not call the model's hooks"
        if not runtime.is_installed():
            return None, "the extra `fast` is not installed"
        if key not in self._graphs:
            try:
                self._graphs[key] = self._compile(probe, extras), ""
            except Exception as error:  # The exporter and OpenVINO raise many kinds of error.
                self._graphs[key] = None, f"OpenVINO cannot run this model ({reason(error)})"
        return self._graphs[key]

    def _compile(self, probe: Tensor, extras: frozenset[str]) -> Pass:
        """Compile the model with OpenVINO, and return a function from images to features.

        The compiled model is tested on the example batch `probe`. If its features differ from those
        that PyTorch computes, a `ValueError` is raised.
        """
        example = probe_images(probe.shape[1:], _graph_batch(probe))
        # The store is keyed by the backbone alone, so the name must identify the head.
        head = tensors_fingerprint(self.head.buffers())[:16]
        name = "-".join([*map(str, example.shape), *sorted(extras), torch.__version__, head])
        probe = torch.cat([probe, example[:1]])
        expected = self._eager(None, torch.float32, extras, probe)

        def confirmed(graph: bytes) -> Pass | None:
            one_pass = partial(_as_features, runtime.CompiledGraph(graph), expected)
            found = joined(_map(one_pass, probe, len(example)))
            return one_pass if _agree(found, expected) else None

        # The cache is keyed by the weights, so a cached graph may predate a change to the model's
        # code. It is therefore tested too, and the model is exported again if the test fails.
        kept = self._store.load(f"graphs/{name}") if self._store else None
        if kept and (one_pass := confirmed(kept["onnx"].numpy().tobytes())):
            return one_pass
        graph = runtime.export_graph(self, example, extras)
        if not (one_pass := confirmed(graph)):
            raise ValueError("its graph answers a probe otherwise")
        if self._store:
            self._store.save(f"graphs/{name}", {"onnx": bytes_tensor(graph)})
        return one_pass

    @torch.inference_mode(False)
    @torch.no_grad()
    def _copy(self, probe: Tensor) -> tuple[nn.Module | None, str]:
        """Make a faster copy of the model, with channels-last weights and BatchNorm folded in.

        Return `(copy, "")` on success. Return `(None, reason)` if the copy cannot be made, or if
        its output differs from the model's on the example batch `probe`.
        """
        if probe.is_mps:  # BatchNorm's backward pass fails on MPS with channels-last input.
            return None, "channels-last is not used on MPS"
        if probe.device not in self._copies:
            try:
                copy = folded_copy(self.model, self.layout, probe)
                copy.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
                found = self._eager(copy, torch.float32, self.extras, probe)
                if not _agree(found, self._eager(None, torch.float32, self.extras, probe)):
                    raise ValueError("it answers a probe otherwise")
                self._copies[probe.device] = copy, ""
            except Exception as error:  # Some models cannot be copied, and some call view().
                self._copies[probe.device] = None, f"a channels-last copy fails ({reason(error)})"
        return self._copies[probe.device]

    def _eager(
        self, copy: nn.Module | None, dtype: torch.dtype, extras: Collection[str], images: Tensor
    ) -> Features:
        with nullcontext() if dtype == torch.float32 else torch.autocast(images.device.type, dtype):
            return self._read(self.model if copy is None else copy, _laid_out(images, copy), extras)

    def _dense(self, extras: Collection[str], images: Tensor) -> Features:
        maps, stages = self._dense_passes[images.device](images, "moments" in extras)
        peaks = maps.amax(dim=(2, 3)).float() if "peaks" in extras else None
        return self._features(maps.float().mean(dim=(2, 3)), peaks, stages)


def _as_features(graph: runtime.CompiledGraph, like: Features, images: Tensor) -> Features:
    names = [name for name, column in like._asdict().items() if column is not None]
    return Features(**dict(zip(names, graph(images), strict=True)))


def _agree(found: Features, plain: Features) -> bool:
    """Return whether two sets of features are equal up to rounding.

    Each image is compared separately, so that one image's large values cannot hide another's error.
    """
    columns = [pair for pair in zip(found, plain, strict=True) if pair[0] is not None]
    return all(all(map(same, ours, theirs)) for ours, theirs in columns)  # type: ignore[arg-type]


def _laid_out(images: Tensor, copy: nn.Module | None) -> Tensor:
    if copy is None or images.ndim != 4:
        return standard_layout(images)
    return images.contiguous(memory_format=torch.channels_last)


def _micro_batch(images: Tensor) -> int:
    return max(_MICRO_BATCH_PIXELS // images.shape[2:].numel(), 2) if images.ndim == 4 else 256


def _graph_batch(images: Tensor) -> int:
    return max(_micro_batch(images) // 2, 2)


def _map(function: Callable[[Tensor], Any], images: Tensor, size: int) -> list[Any]:
    """Apply `function` to chunks of `images`, and return a list with one result per chunk.

    On a CPU, the chunks have `size` images and run in parallel. On a GPU, the batch is one chunk.
    """
    return map_micro_batches(function, images, size) if images.is_cpu else [function(images)]
