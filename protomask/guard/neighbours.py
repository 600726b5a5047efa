"""Thumbnails and features of the training images, for finding those most similar to a new image.

They may be private, so they are stored in a separate file from the guard.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import safetensors.torch
import torch
import torch.nn.functional as F
from torch import Tensor

from protomask.data.fingerprints import bytes_tensor
from protomask.errors import explained
from protomask.files import write


class Neighbour(NamedTuple):
    """A training image that is similar to a query image."""

    path: str
    #: The image's class name, or None if the training images had no classes.
    name: str | None
    #: The cosine similarity of the two images' features.
    similarity: float


@dataclass(frozen=True)
class TrainingPreviews:
    """The features, paths, class names and thumbnails of a guard's training images."""

    #: The L2-normalised features, with one row per image.
    directions: Tensor
    paths: list[str]
    names: list[str | None]
    #: A JPEG thumbnail of each image.
    previews: list[bytes]

    def nearest(self, features: Tensor, k: int) -> list[list[tuple[Neighbour, bytes]]]:
        """Return the `k` most similar training images for each row of the N x D `features`.

        Each is a pair of a `Neighbour` and its JPEG thumbnail. The most similar comes first.
        """
        cosines = F.normalize(features.cpu().float()) @ self.directions.T
        values, places = cosines.clamp(max=1).topk(min(k, len(self.paths)))
        return [
            [
                (Neighbour(self.paths[at], self.names[at], value), self.previews[at])
                for value, at in zip(*row, strict=True)
            ]
            for row in zip(values.tolist(), places.tolist(), strict=True)
        ]

    def has_mean(self, mean: Tensor) -> bool:
        """Return whether the training images' stored features average to about the vector `mean`.

        Only the directions are compared: the cosine similarity must be above 0.9. Pass the mean
        feature vector that a guard recorded in training, to check that the stored features come
        from that guard's model.
        """
        if self.directions.shape[1:] != mean.shape:
            return False
        return bool(F.cosine_similarity(self.directions.mean(dim=0), mean.float(), dim=0) > 0.9)

    def save(self, path: Path, owner_mark: str) -> None:
        tensors = {
            "directions": self.directions.half(),
            "text": bytes_tensor(json.dumps([self.paths, self.names]).encode()),
            "previews": bytes_tensor(b"".join(self.previews)),
            "sizes": torch.tensor(list(map(len, self.previews))),
        }
        write(path, safetensors.torch.save(tensors, {"guard": owner_mark}))

    @classmethod
    def load(cls, path: Path, owner_mark: str) -> "TrainingPreviews | None":
        """Read the thumbnails and features of a guard's training images from the file at `path`.

        `owner_mark` is a hash that identifies the guard. Return None if the file is missing, or if
        it stores a different hash and so belongs to another guard.
        """
        if not path.exists():
            return None
        with (
            explained(f"{path} is damaged. The guard works without it", Exception),
            safetensors.safe_open(path, "pt") as file,
        ):
            if file.metadata()["guard"] != owner_mark:
                return None
            return cls.from_tensors({key: file.get_tensor(key) for key in file.keys()})  # noqa: SIM118

    @classmethod
    def from_tensors(cls, stored: Mapping[str, Tensor]) -> "TrainingPreviews":
        paths, names = json.loads(stored["text"].numpy().tobytes())
        files = stored["previews"].split(stored["sizes"].tolist())
        return cls(
            stored["directions"].float(), paths, names, [file.numpy().tobytes() for file in files]
        )
