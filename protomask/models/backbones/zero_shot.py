"""A classifier made of the image tower of a CLIP or SigLIP model, and a head of text embeddings."""

from collections.abc import Mapping
from typing import Any

import torch.nn.functional as F
from torch import Tensor, nn

from protomask.errors import InputError, some
from protomask.models.backbones.hugging_face import from_state, keys_not_loaded, plain_config
from protomask.silence import quietly

#: The values of `model_type` in config.json that name such a model.
FAMILIES = ("clip", "siglip")


class ZeroShotClassifier(nn.Module):
    """A CLIP or SigLIP image encoder with a linear head made of the classes' text embeddings.

    Each logit is the cosine similarity between the image's embedding and a class's text embedding,
    times the model's logit scale. The text encoder is needed only to compute the head's weights,
    so this module does not include it.

    Args:
        config: The transformers config of the whole vision-language model.
        num_classes: The number of classes.
        tower_state: The state dict of the image encoder. If it is None, the weights are random.
    """

    def __init__(
        self,
        config: Mapping[str, Any],
        num_classes: int,
        tower_state: Mapping[str, Tensor] | None = None,
    ) -> None:
        super().__init__()
        settings = settings_of(config)
        self.tower = model_of(settings.vision_config, tower_state)
        width = settings.vision_config.hidden_size
        self.projection: nn.Module = nn.Identity()
        if settings.model_type == "clip":
            self.projection = nn.Linear(width, settings.projection_dim, bias=False)
            width = settings.projection_dim
        self.head = nn.Linear(width, num_classes, bias=False)

    def forward(self, images: Tensor) -> Tensor:
        embeddings = self.projection(self.tower(pixel_values=images).pooler_output)
        return self.head(F.normalize(embeddings))


def settings_of(config: Mapping[str, Any]) -> Any:
    import transformers

    values = plain_config(config)
    with quietly():
        return transformers.AutoConfig.for_model(values.pop("model_type"), **values)


def model_of(settings: Any, state: Mapping[str, Tensor] | None) -> Any:
    """Build a CLIP or SigLIP model, or one of its encoders, from the config `settings`.

    If the state dict `state` is given, it is loaded, and it must match the model exactly.
    Otherwise, the model's weights are randomly initialised.
    """
    import transformers

    kind: Any = transformers.MODEL_MAPPING[type(settings)]
    if state is None:
        with quietly():
            return kind(settings)
    model, report = from_state(kind, settings, state)
    unused = [key for key in report["unexpected_keys"] if not key.endswith("position_ids")]
    misfits = keys_not_loaded(report) + unused
    if misfits:
        raise InputError(f"These weights do not fit the model's settings: {some(misfits)}.")
    return model.eval()
