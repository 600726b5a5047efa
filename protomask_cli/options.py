"""The options that several commands share."""

from dataclasses import dataclass
from typing import Any, Literal

from protomask_cli.parsing import option
from protomask_cli.trainers import check_trainer_settings


@dataclass
class DecodingOptions:
    jpeg_decoder: Literal["pillow", "libjpeg9"] = option(
        "pillow", "libjpeg9 gives the pixels behind the published CIFAR figures"
    )
    skip_unreadable: bool = option(False, "leave out, and count, images that cannot be decoded")


@dataclass
class DataOptions(DecodingOptions):
    data_root: str = option("data", "where catalogue sets lie or are downloaded to", "DIR")
    download: bool = option(True, "never fetch a missing set")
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


@dataclass
class PluginOptions:
    plugin: list[str] = option([], "Python files or modules that register detectors", "FILE ...")


@dataclass
class ScoringOptions(PluginOptions, DataOptions, ModelOptions):
    benchmark: str | None = option(
        None, "cifar10, cifar100, imagenet or openood_*; by default the checkpoint's", "NAME"
    )
    train: str | None = option(None, "labelled training images, to fit detectors on", "SRC")
    id: str | None = option(None, "in-distribution images that training never saw", "SRC")
    settings: dict[str, Any] = option({}, "by detector, as in --settings.himplos.p 50", "MAP")
    limit: int | None = option(None, "use a seeded sample of each set but --train", "N", least=1)
    train_limit: int | None = option(None, "fit on a seeded sample of --train", "N", least=1)
    cache: bool = option(True, "keep no features on disk")
    cache_dir: str | None = option(None, "by default $PROTOMASK_CACHE or ~/.cache/protomask", "DIR")
    tuned: bool = option(True, "run the model as it is, without the fast path")
    precision: Literal["float32", "bfloat16", "float16"] = option("float32", "of the backbone")
    batch_size: int | None = option(
        None, "by default 1024 for small images, else 256", "N", least=1
    )


@dataclass
class BenchmarkOptions(ScoringOptions):
    ood: list[str] = option([], "OOD sets, in place of the benchmark's", "[NAME=]SRC ...")
    near_ood: list[str] = option(
        [], "sets that are averaged apart, such as the other CIFAR", "[NAME=]SRC ..."
    )
    skip: list[str] = option([], "OOD sets of the benchmark to leave out", "NAME ...")
    bootstrap: int = option(1000, "resamples behind each 95 % interval; 0 for none", "N", least=0)
    out: str | None = option(None, "where results go; by default runs/CHECKPOINT", "DIR")
