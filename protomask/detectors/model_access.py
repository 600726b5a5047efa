"""The classifier, as it is lent to a detector that scores images."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from protomask.data.preprocessing.transform import Transform
from protomask.models.extraction.features import Extractor, Features


class ModelAccess:
    """The classifier, as `Detector.score_images` is given it.

    All of its methods take normalised images, such as that method is given too.

    Examples:
        >>> @protomask.register("mirrored")
        ... class Mirrored(protomask.Detector):
        ...     needs = ()
        ...     def score_images(self, images, features, model):
        ...         mirrored = model(images.flip(-1))
        ...         return (features.logits + mirrored.logits).logsumexp(dim=1)
        >>> protomask.fit("weights.ckpt", "pets/train", "mirrored").score("other").shape
        torch.Size([20])
    """

    def __init__(self, extractor: Extractor, transform: Transform | None) -> None:
        self._extractor, self._transform = extractor, transform

    @property
    def module(self) -> nn.Module:
        """The network itself, in evaluation mode. Leave it as you found it."""
        return self._extractor.model

    def __call__(self, images: Tensor) -> Features:
        """Run the model on images, and return their pooled features and logits."""
        return self._extractor(images)

    def gradient(self, images: Tensor, loss: Callable[[Features], Tensor]) -> Tensor:
        """Return the gradient of a loss with respect to the images.

        Args:
            images: A batch.
            loss: A function from features to the sum of their images' losses.
        """
        return self._extractor.gradient(images, loss)

    def step_in_pixels(self, step: Tensor) -> Tensor:
        """Convert a change of images from [0, 1] pixel units into normalised units.

        Without a transform, the model's input units are taken to be pixel units.
        """
        if self._transform is None:
            return step
        _, std = self._transform.constants(step.device)
        return step / std

    @torch.no_grad()
    def with_last_map(self, images: Tensor, change: Callable[[Tensor], Tensor]) -> Features:
        """Run the model with its last feature map changed, before that is pooled.

        A detector that calls this lists `last_map` in its `needs`.

        Args:
            images: A batch.
            change: A function from N x C x H x W maps to maps with as many channels.
        """
        return self._extractor.with_last_map(images, change)
