"""The options that several commands share."""

from dataclasses import dataclass
from typing import Any, Literal

from protomask_cli.parsing import option
from protomask_cli.trainers import check_trainer_settings


@dataclass
class DataOptions:
    data_root: str = option("data", "where catalogue sets lie or are downloaded to", "DIR")
    download: bool = option(True, "fetch a missing set; --no-download forbids it")
    jpeg_decoder: Literal["pillow", "libjpeg9"] = option(
        "pillow", "libjpeg9 gives the pixels behind the published CIFAR figures"
    )
    skip_unreadable: bool = option(False, "leave out, and count, images that cannot be decoded")
    workers: int | None = option(
        None, "decoding processes; by default up to 8 with a GPU", "N", least=0
    )
    seed: int = option(0, "seed of all that is random", "N", least=0)
    trainer: dict[str, Any] = option(
        {},
        "Lightning Trainer arguments, as in --trainer.devices 2",
        "MAP",
        check=check_trainer_settings,
    )


@dataclass
class ModelOptions:
    arch: str | None = option(
        None, "densenet, resnet18 (both for 32 x 32), torchvision:NAME or timm:NAME", "NAME"
    )
    weights: str | None = option(None, "published weights of --arch, such as IMAGENET1K_V1", "NAME")
    classes: str | None = option(None, "class names, one a line, in the model's order", "FILE")
    transform: dict[str, Any] = option(
        {}, "size, shorter_side, interpolation, mean or std, as in --transform.size 64", "MAP"
    )
