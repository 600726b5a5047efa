"""The guard file: safetensors, with a JSON header. docs/formats.md describes it."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from protomask.data.fingerprints import tensors_fingerprint, weights_fingerprint
from protomask.data.transform import Transform
from protomask.detectors import registry
from protomask.detectors.panel import Panel
from protomask.errors import InputError, reason
from protomask.files import check_file, write
from protomask.guard.core import Core
from protomask.models.backbones import Description
from protomask.models.checkpoints import build_loaded
from protomask.models.features import Extractor
from protomask.models.layout import Layout, unwrapped

FORMAT_VERSION = 1


def write_guard(guard: Core, path: Path) -> None:
    """The weights go in when the guard knows how to rebuild the model from them."""
    guard.ready()
    tensors = {"calibration": guard.calibration, "fitted_on": guard.fitted_on}
    tensors |= {f"detector.{key}": value for key, value in guard.detector.state_dict().items()}
    if guard.description:
        tensors |= {f"model.{key}": value for key, value in guard.model.state_dict().items()}
    tensors = {
        key: value.cpu().clone(memory_format=torch.contiguous_format)
        for key, value in tensors.items()
    }
    header = {
        "format_version": FORMAT_VERSION,
        "detector": registry.name_of(guard.detector),
        "settings": registry.settings_of(guard.detector),
        "tpr": guard.tpr,
        "confidence": guard.confidence,
        "threshold": guard.threshold,
        "classes": guard.classes,
        "transform": guard.panel.transform and asdict(guard.panel.transform),
        "input_shape": guard.input_shape,
        "layout": asdict(guard.panel.extractor.layout),
        "model": guard.description and guard.description.to_dict(),
        "weights_fingerprint": guard.fingerprint,
        "checksum": tensors_fingerprint(tensors[key] for key in sorted(tensors)),
    }
    write(path, safetensors.torch.save(tensors, {"protomask": json.dumps(header)}))


def read_guard(path: Path, model: nn.Module | None = None) -> Core:
    check_file(path, "guard file")
    try:
        with safetensors.safe_open(path, "pt") as file:
            if "protomask" not in (metadata := file.metadata() or {}):
                raise InputError("It holds tensors, but no guard. `protomask calibrate` makes one.")
            tensors = {key: file.get_tensor(key).clone() for key in sorted(file.keys())}
        return _restore(json.loads(metadata["protomask"]), tensors, model)
    except InputError as error:
        raise InputError(f"Cannot use the guard file {path}. {error}") from None
    except ImportError:
        raise
    except Exception as error:  # a damaged header can hold any value in any place
        raise InputError(f"{path} is cut off, damaged or no guard file: {reason(error)}.") from None


def _restore(header: dict[str, Any], tensors: dict[str, Tensor], model: nn.Module | None) -> Core:
    if (version := header["format_version"]) > FORMAT_VERSION:
        raise InputError(f"Its format is version {version}; upgrade protomask to read it.")
    if header["checksum"] != tensors_fingerprint(tensors.values()):
        raise InputError("It is damaged: its tensors do not match their checksum.")
    if (name := header["detector"]) not in registry.DETECTORS:
        raise InputError(f"Its detector '{name}' is not registered. Import it, or use --plugin.")

    def part(prefix: str) -> dict[str, Tensor]:
        return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

    description = header["model"] and Description.from_dict(header["model"])
    if model is None:
        if not description:
            raise InputError(
                "It holds only a fingerprint of the weights. Give the model too: "
                "protomask.load(path, model), or --ckpt on the command line."
            )
        model = build_loaded(description, part("model."), "It")
    elif weights_fingerprint(model := unwrapped(model)) != header["weights_fingerprint"]:
        raise InputError("It was fitted to other weights than this model has.")
    layout = Layout.from_dict(header["layout"])
    if layout.head not in dict(model.named_modules()):
        raise InputError(f"It was fitted to a model whose head is '{layout.head}'; this has none.")

    detector = registry.create(name, header["settings"])
    transform = header["transform"] and Transform(**header["transform"])
    panel = Panel(Extractor(model, layout), {name: detector}, transform)
    device, declared = panel.follow_model(), detector.state_dict(keep_vars=True)
    for key, tensor in part("detector.").items():
        if isinstance(declared.get(key), nn.Parameter):
            declared[key].data = tensor.to(device)
        else:
            owner, _, buffer = key.rpartition(".")
            detector.get_submodule(owner).register_buffer(buffer, tensor.to(device))
    guard = Core(panel, tensors["fitted_on"], header["input_shape"], header["classes"], description)
    if header["tpr"] is not None:
        guard.set_threshold(tensors["calibration"], header["tpr"], header["confidence"])
    return guard
