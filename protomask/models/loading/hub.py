"""timm's and transformers' model folders, on disk or on the Hugging Face hub.

Only settings, vocabularies and weights are fetched and read. A repository's code is never run.
"""

import re
import sys
from collections.abc import Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

from torch import Tensor

from protomask import limits
from protomask.data.preprocessing.pipelines import from_processor
from protomask.data.preprocessing.transform import Transform
from protomask.data.text import read_json
from protomask.errors import InputError, explained, option
from protomask.models import backbones
from protomask.models.backbones import TRANSFORMERS, ModelSpec, hugging_face
from protomask.models.loading.published import timm_transform
from protomask.models.loading.weight_files import read_weight_file, weights_in
from protomask.silence import quietly

PREFIX = "hf:"
WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_PROCESSORS = ["preprocessor_config.json", "processor_config.json"]
#: A vision-language model's tokenizer lies in some of these.
_TOKENIZER = [
    *("tokenizer_config.json", "special_tokens_map.json", "added_tokens.json", "tokenizer.json"),
    *("spiece.model", "tokenizer.model", "vocab.json", "merges.txt"),
]
_SETTINGS = ["config.json", "adapter_config.json", *_PROCESSORS, *_TOKENIZER]


def fetch(name: str) -> tuple[Path, str]:
    """Download `hf:OWNER/NAME[@REVISION]` from the Hugging Face hub, unless it is cached.

    Return two values: the local folder, and the name pinned to the commit that was downloaded,
    `hf:OWNER/NAME@COMMIT`.
    """
    from huggingface_hub import snapshot_download

    repository, _, revision = name.removeprefix(PREFIX).partition("@")

    problem = (
        f"Cannot fetch {name}. Check its spelling; for a private or gated model, run `hf auth "
        f"login`; without a network, give its folder with {option('ckpt')}. The cause is"
    )
    with explained(problem, Exception), nullcontext() if sys.stderr.isatty() else quietly():
        for weights in ("model*.safetensors*", "pytorch_model*.bin*"):
            wanted: Any = {"revision": revision or None, "allow_patterns": [*_SETTINGS, weights]}
            # This reads the cache if it can.
            folder = Path(snapshot_download(repository, **wanted))
            if any(folder.glob(weights)):
                break
    return folder, f"{PREFIX}{repository}@{folder.name}"


def holds_model(file: Path) -> bool:
    """Return whether `file` holds the weights of a model saved by timm or transformers.

    It must have a standard name, such as `model.safetensors`, and a `config.json` next to it.
    """
    config = file.with_name("config.json")
    if file.name not in WEIGHT_FILES or not config.is_file():
        return False
    return not {"architecture", "model_type"}.isdisjoint(_json(config))


def refuse_adapter(folder: Path) -> None:
    if (folder / "adapter_config.json").is_file():
        raise InputError(
            f"{folder} holds a PEFT adapter, which is not merged into the weights. Save "
            "model.merge_and_unload() and its processor to a new folder, and give that."
        )


def read_weights(folder: Path) -> dict[str, Tensor]:
    for name in WEIGHT_FILES:
        files = [name]
        if not (folder / name).is_file() and (folder / f"{name}.index.json").is_file():
            shards = _json(folder / f"{name}.index.json").get("weight_map", {}).values()
            files = sorted({Path(str(shard)).name for shard in shards})
        if files and (folder / files[0]).is_file():
            state = {k: v for file in files for k, v in read_weight_file(folder / file).items()}
            return weights_in(state, folder)
    raise InputError(f"{folder} holds neither of {' and '.join(WEIGHT_FILES)}.")


def describe_folder(folder: Path, source: str | None = None) -> ModelSpec:
    config = _json(folder / "config.json")
    with explained(
        f"Cannot read the settings in {folder}", LookupError, TypeError, AttributeError, ValueError
    ):
        if "architecture" in config:
            arch, count, transform, names, options = _timm(config)
        else:
            arch, count, transform, names, options = _transformers(config, folder)
        options |= {"outputs": count} if count < 2 else {}
    placeholders = not names or count < 2 or all(re.fullmatch(r"LABEL_\d+", n) for n in names)
    classes, dataset = None if placeholders else tuple(names), "imagenet" if count == 1000 else None
    return ModelSpec(arch, max(count, 2), transform, None, classes, dataset, options, source)


_Parts = tuple[str, int, Transform, list[str], dict[str, Any]]


def _timm(config: Mapping[str, Any]) -> _Parts:
    from timm.data import ImageNetInfo, infer_imagenet_subset
    from timm.models import get_pretrained_cfg

    published = dict(config.get("pretrained_cfg") or config)
    if "input_size" not in published and (usual := get_pretrained_cfg(config["architecture"])):
        published = usual.to_dict() | published
    count = int(config.get("num_classes", published.get("num_classes")))
    options = dict(config.get("model_args") or {})
    channels, *size = published.get("input_size", (3, 224, 224))
    side = options.get("img_size", size)
    size = [side, side] if isinstance(side, int) else list(side)
    published["input_size"] = [options.get("in_chans", channels), *size]
    options |= {
        key: published[key] for key in ("input_size", "fixed_input_size") if key in published
    }
    names = config.get("label_names") or published.get("label_names") or config.get("labels") or []
    subset = infer_imagenet_subset({"num_classes": count})
    if subset and not names:
        names = list(map(ImageNetInfo(subset).index_to_description, range(count)))
    arch = backbones.full_name(f"timm:{config['architecture']}")
    return arch, count, timm_transform(published), _in_order(names), options


def _transformers(config: Mapping[str, Any], folder: Path) -> _Parts:
    import transformers

    if not any((folder / name).is_file() for name in _PROCESSORS):
        raise InputError(
            f"{folder} lacks preprocessor_config.json, which describes the preprocessing."
        )
    options = hugging_face.plain_config(config)
    with explained(f"Cannot read the preprocessing in {folder}", OSError, ValueError), quietly():
        processor = transformers.AutoImageProcessor.from_pretrained(
            folder, trust_remote_code=False, local_files_only=True
        )
    names = _in_order(config.get("id2label", {}))
    count = len(names) or int(config.get("num_labels", 2))
    return TRANSFORMERS, count, from_processor(processor), names, options


def _in_order(names: Any) -> list[str]:
    if isinstance(names, Mapping):
        names = [names[key] for key in sorted(names, key=int)]
    return list(map(str, names))


def _json(path: Path) -> dict[str, Any]:
    return read_json(path, "model's settings file", limits.MODEL_SETTINGS_BYTES)
