"""A guard's training images, to show beside a new one. They are stored in a file of their own."""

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
    path: str
    #: Its class; None where the training images had none.
    name: str | None
    #: The cosine between the two images' features.
    similarity: float


@dataclass(frozen=True)
class TrainingPreviews:
    #: At length 1.
    directions: Tensor
    paths: list[str]
    names: list[str | None]
    #: One small JPEG file each.
    previews: list[bytes]

    def nearest(self, features: Tensor, k: int) -> list[list[tuple[Neighbour, bytes]]]:
        """For each row, the closest images first, each with its preview."""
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
        """Tell whether these can be the directions of features with that mean."""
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
        """Read the file. Return None if it is absent, or has the mark of another guard."""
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
