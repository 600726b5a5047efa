"""The interface through which a detector can run the classifier again."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from protomask.data.preprocessing.transform import Transform
from protomask.models.extraction.features import Extractor, Features


class ModelAccess:
    """The interface through which `Detector.score_images` can run the classifier.

    Its methods take normalised images, in the same form that `score_images` receives them.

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
        """The classifier's `nn.Module`, in evaluation mode. Undo any change that you make to it."""
        return self._extractor.model

    def __call__(self, images: Tensor) -> Features:
        """Run the model on images, and return their pooled features and logits."""
        return self._extractor(images)

    def gradient(self, images: Tensor, loss: Callable[[Features], Tensor]) -> Tensor:
        """Return the gradient of a loss with respect to the images.

        Args:
            images: A batch of normalised images.
            loss: A function that takes the features of a batch, and returns the sum of the
                per-image losses.
        """
        return self._extractor.gradient(images, loss)

    def step_in_pixels(self, step: Tensor) -> Tensor:
        """Rescale an image perturbation, so that it can be added to a normalised image.

        `step` is a change to pixel values that range from 0 to 1. It is divided by the standard
        deviation that the preprocessing uses. If no preprocessing is known, it is returned
        unchanged.
        """
        if self._transform is None:
            return step
        _, std = self._transform.constants(step.device)
        return step / std

    @torch.no_grad()
    def with_last_map(self, images: Tensor, change: Callable[[Tensor], Tensor]) -> Features:
        """Run the model with `change` applied to its last feature map, and return the features.

        The change is applied before pooling. A detector that calls this method must list
        `last_map` in its `needs`.

        Args:
            images: A batch of normalised images.
            change: A function that takes (N, C, H, W) feature maps, and returns maps with the same
                number of channels.
        """
        return self._extractor.with_last_map(images, change)
