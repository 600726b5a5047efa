"""Build transformers' image classifiers from a config and tensors, without running remote code."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from protomask.errors import InputError, option, reason, some, warn
from protomask.silence import quietly

#: Settings that would have transformers fetch or run something that a repository names.
_UNSAFE = ("auto_map", "_implementation", "quantization_config", "use_pretrained", "kernel_config")
_LABELS = ("id2label", "label2id", "num_labels", "_name_or_path", "dtype", "torch_dtype")


def plain_config(stored: Mapping[str, Any]) -> dict[str, Any]:
    if str(stored.get("model_type")).startswith("timm_"):
        raise InputError("This folder wraps a timm model for transformers. Give timm's own folder.")
    return {
        key: plain_config(value) if isinstance(value, Mapping) else value
        for key, value in stored.items()
        if key not in _LABELS and not any(part in key for part in _UNSAFE)
    }


def build(
    config: Mapping[str, Any], outputs: int, state: Mapping[str, Tensor] | None = None
) -> tuple[nn.Module, list[str]]:
    """Build a Hugging Face image classifier that has `outputs` logits.

    If the state dict `state` is given, its weights are loaded. The transformers library does the
    loading, because it can translate the key names of older checkpoints.

    Return two values: the model, and the names of any weights that could not be loaded.
    """
    import transformers

    kinds: Any = transformers.MODEL_FOR_IMAGE_CLASSIFICATION_MAPPING
    values = plain_config(config)
    try:
        settings = transformers.AutoConfig.for_model(values.pop("model_type"), **values)
        settings.num_labels, choices = outputs, kinds[type(settings)]
    except (KeyError, ValueError, TypeError) as error:
        raise InputError(
            f"transformers has no image classifier of the type '{config.get('model_type')}' "
            f"({reason(error)}), and a repository's own code is never run. "
            f"Use {option('arch', 'FILE.py:NAME')}."
        ) from None
    choices = choices if isinstance(choices, tuple) else (choices,)
    named = [kind for kind in choices if kind.__name__ in (config.get("architectures") or ())]
    kind = (named or choices)[0]
    if state is None:
        with quietly():
            return kind(settings), []
    model, report = from_state(kind, settings, state)
    unused = [key for key in report["unexpected_keys"] if "pooler" not in key]
    # The missing pooler's norm replaces the final layer norm, so that one is unused.
    if any("pooler" in key for key in report["missing_keys"]):
        unused = [key for key in unused if not key.endswith(("layernorm.weight", "layernorm.bias"))]
    # A backbone may include its pretraining head, but a complete classifier has no unused layer.
    spare_layers = [key for key in unused if key.endswith(("weight", "bias"))]
    if spare_layers and not report["missing_keys"]:
        raise InputError(
            f"The checkpoint has weights that {kind.__name__} would not use: "
            f"{some(sorted(spare_layers))}. Without them, it would be another model than the one "
            f"that was trained. Correct its config.json, or use {option('arch', 'FILE.py:NAME')}."
        )
    if unused:
        warn(f"{kind.__name__} does not use these weights: {some(sorted(unused))}.")
    return model, keys_not_loaded(report)


def from_state(kind: Any, settings: Any, state: Mapping[str, Tensor]) -> tuple[Any, Any]:
    """Create a Hugging Face model, and load the state dict `state` into it.

    `kind` is the model's Python class, and `settings` is its config object.

    Return two values: the model, and a report of the missing, unexpected and mismatched keys.
    """
    with quietly():
        return kind.from_pretrained(
            None,
            config=settings,
            state_dict=dict(state),
            dtype=torch.float32,
            output_loading_info=True,
            ignore_mismatched_sizes=True,
        )


def keys_not_loaded(report: Mapping[str, Any]) -> list[str]:
    """List the weights that failed to load because they were missing or had the wrong shape.

    `report` is the loading information that transformers' `from_pretrained` returns.
    """
    misfits = [key if isinstance(key, str) else key[0] for key in report["mismatched_keys"]]
    return sorted([*report["missing_keys"], *misfits])
