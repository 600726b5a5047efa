"""Making a zero-shot classifier from the folder of a CLIP or SigLIP model, and class names."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from protomask.errors import InputError, explained, option, some
from protomask.models.backbones import TRANSFORMERS, ZERO_SHOT, ModelSpec
from protomask.models.backbones.zero_shot import FAMILIES, ZeroShotClassifier, model_of, settings_of
from protomask.models.loading.state_dicts import State
from protomask.silence import quietly

DEFAULT_PROMPT = "a photo of a {}."
#: The files of a model folder that can hold a tokenizer's vocabulary.
_VOCABULARIES = ("tokenizer.json", "spiece.model", "tokenizer.model", "vocab.json")
_PROMPTS_IN_A_BATCH = 64
_MORE_THAN_A_NAME = re.compile(
    r"""
    ^[-*•]\s            # a bullet
    | ^\d+[\s,.:;)]+\D  # a number before the name
    | [\t,;:]\s*\d+$    # a number after it
    | ^n\d{8}\b         # a WordNet id
    | ["\[\]{}]         # JSON
    | [,;]$
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class ClassPrompts:
    """The class names for zero-shot classification, and the prompt template to put them into."""

    names: tuple[str, ...] | None = None
    prompt: str | None = None
    #: The head's weights, if they were computed earlier. The text encoder then does not run.
    head: Tensor | None = None

    @property
    def sentences(self) -> list[str]:
        prompt = DEFAULT_PROMPT if self.prompt is None else self.prompt
        if "{}" not in prompt:
            raise InputError(
                f"The prompt '{prompt}' has no place for the class name. Mark that place with "
                f"{{}}, as in '{DEFAULT_PROMPT}'"
            )
        _check_names(self.names or ())
        return [prompt.replace("{}", name) for name in self.names or ()]


def _check_names(names: Sequence[str]) -> None:
    """Raise an `InputError` if the class names are unsuitable for zero-shot text prompts.

    That is the case if there is only one name, or if most names contain list numbers, ids or
    similar clutter. For example, the name `1. cat` would produce the prompt "a photo of a 1. cat".
    """
    if len(names) == 1:
        raise InputError(
            f"There is only one class, '{names[0]}'. Give two or more, one on each line."
        )
    odd = [name for name in names if _MORE_THAN_A_NAME.search(name)]
    if len(odd) > len(names) / 2:
        raise InputError(
            f"These do not look like plain class names: {some(map(repr, odd), 3)}. The model reads "
            "each one as words. Give one name on each line, without numbers, ids or punctuation."
        )


def has_text_tower(spec: ModelSpec, state: State) -> bool:
    """Return whether the weights are those of a CLIP or SigLIP model with its text encoder."""
    is_family = spec.arch == TRANSFORMERS and spec.config.get("model_type") in FAMILIES
    return is_family and any(key.startswith("text_model.") for key in state)


@torch.no_grad()
def zero_shot_classifier(
    folder: Path, spec: ModelSpec, state: State, prompts: ClassPrompts
) -> tuple[nn.Module, ModelSpec]:
    """Build a zero-shot classifier from a CLIP or SigLIP model, and return `(model, ModelSpec)`.

    The text prompt of each class is embedded, and the embeddings become the weights of the
    classification head. The tokenizer is read from `folder`.
    """
    source = spec.source or str(folder)
    if prompts.names is None and prompts.head is None:
        raise InputError(
            f"{source} is a vision-language model, which needs the names of the classes to be a "
            f"classifier. Give them with {option('classes')}."
        )
    count = len(prompts.head if prompts.head is not None else prompts.sentences)
    spec = replace(spec, arch=ZERO_SHOT, num_classes=count, classes=prompts.names, dataset=None)

    tower_state = {key: value for key, value in state.items() if key.startswith("vision_model.")}
    with torch.random.fork_rng(devices=[]):
        model = ZeroShotClassifier(spec.config, count, tower_state)
        head = prompts.head
        if head is None:
            both_towers = model_of(settings_of(spec.config), state)
            embeddings = _text_embeddings(both_towers, folder, prompts.sentences)
            head = both_towers.logit_scale.exp() * F.normalize(embeddings)
    if isinstance(model.projection, nn.Linear):
        model.projection.weight.copy_(state["visual_projection.weight"])
    if head.shape != model.head.weight.shape:
        raise InputError(f"The guard was fitted to other weights than {source} has.")
    model.head.weight.copy_(head)
    return model.eval(), spec


def _text_embeddings(both_towers: Any, folder: Path, sentences: Sequence[str]) -> Tensor:
    tokens = _tokens(folder, sentences, both_towers.config.text_config.max_position_embeddings)
    parts = []
    for start in range(0, len(sentences), _PROMPTS_IN_A_BATCH):
        batch = {key: value[start : start + _PROMPTS_IN_A_BATCH] for key, value in tokens.items()}
        parts.append(both_towers.get_text_features(**batch).pooler_output)
    return torch.cat(parts)


def _tokens(folder: Path, sentences: Sequence[str], length: int) -> dict[str, Tensor]:
    """Tokenise the text prompts `sentences` with the tokenizer that is saved in `folder`.

    Each prompt is padded to `length` tokens, because SigLIP was trained on padded text.
    """
    import transformers

    if not any((folder / name).is_file() for name in _VOCABULARIES):
        raise InputError(
            f"{folder} has no tokenizer, so the class names cannot be read. Save the model's "
            "processor into that folder."
        )
    with explained(f"Cannot read the tokenizer in {folder}", OSError, ValueError), quietly():
        tokenizer: Any = transformers.AutoTokenizer.from_pretrained(
            folder, trust_remote_code=False, local_files_only=True
        )
        unpadded = tokenizer(list(sentences))["input_ids"]
    _check_tokens(sentences, unpadded, length)
    with quietly():
        padded = tokenizer(
            list(sentences), padding="max_length", max_length=length, return_tensors="pt"
        )
    return {key: padded[key] for key in ("input_ids", "attention_mask") if key in padded}


def _check_tokens(sentences: Sequence[str], tokens: Sequence[Sequence[int]], length: int) -> None:
    """Check that each tokenised prompt fits in `length` tokens, and differs from all the others."""
    seen: dict[tuple[int, ...], str] = {}
    for sentence, its_tokens in zip(sentences, map(tuple, tokens), strict=True):
        if len(its_tokens) > length:
            raise InputError(
                f"'{sentence}' has {len(its_tokens)} tokens, but this model reads only {length}. "
                "Shorten the class name or the prompt."
            )
        if its_tokens in seen:
            raise InputError(
                f"This model's tokenizer reads '{seen[its_tokens]}' and '{sentence}' as the same "
                "text, so it cannot tell those classes apart. Give them other names."
            )
        seen[its_tokens] = sentence
