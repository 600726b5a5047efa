"""The groups of flags that several commands share.

Each entry under `Args` in these docstrings is the `--help` text of its flag.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from jsonargparse.typing import NonNegativeInt, PositiveInt

from protomask.errors import unknown
from protomask.own_code import load_plugins
from protomask_cli.parsing.recipes import shipped

if TYPE_CHECKING:
    from protomask.data.sources import Sources
    from protomask.jobs.load import GuardSource


_DEFAULT_GUARD = "cifar10_densenet40_100epochs_consensus.guard"
#: The names of the Trainer's arguments, beginning with those that affect only training. They are
#: listed here so that a misspelt flag is reported without the slow import of Lightning.
TRAINING_SETTINGS = """
max_epochs min_epochs max_steps min_steps max_time limit_train_batches limit_predict_batches
overfit_batches val_check_interval check_val_every_n_epoch num_sanity_val_steps log_every_n_steps
accumulate_grad_batches gradient_clip_val gradient_clip_algorithm detect_anomaly sync_batchnorm
reload_dataloaders_every_n_epochs enable_model_summary
""".split()  # noqa: SIM905
_OTHERS = """
accelerator strategy devices num_nodes precision logger callbacks fast_dev_run limit_val_batches
limit_test_batches enable_checkpointing enable_progress_bar deterministic benchmark inference_mode
use_distributed_sampler profiler barebones plugins default_root_dir enable_autolog_hparams
model_registry
""".split()  # noqa: SIM905
KNOWN_SETTINGS = TRAINING_SETTINGS + _OTHERS


@dataclass
class DecodingOptions:
    """The flags that control how image files are decoded.

    Args:
        jpeg_decoder: The library that decodes JPEG files. Use libjpeg9 to reproduce published CIFAR
            results.
        skip_unreadable: Skip and count images that cannot be decoded, instead of stopping with an
            error.
    """

    jpeg_decoder: Literal["pillow", "libjpeg9"] = "pillow"
    skip_unreadable: bool = False


@dataclass
class DataOptions(DecodingOptions):
    """The flags for finding and downloading datasets, and the random seed.

    Args:
        data_root: The folder in which built-in datasets are stored.
        download: Download a built-in dataset if it is missing.
        seed: The seed for all random choices. (default: 0)
    """

    data_root: str = "data"
    download: bool = True
    seed: NonNegativeInt = 0

    def sources(self) -> "Sources":
        from protomask.data.sources import Sources

        return Sources(self.data_root, self.download, self.jpeg_decoder, self.skip_unreadable)


@dataclass
class SetOptions(DataOptions):
    """The flags that choose the in-distribution training and test datasets.

    Args:
        benchmark: A published benchmark, which supplies any datasets that you do not give: cifar10,
            cifar100, imagenet, or one of OpenOOD's, such as openood_cifar10. The default is the
            benchmark of the checkpoint's training data.
        train: The labelled training dataset (SRC), on which the detectors are fitted.
        id: A dataset (SRC) of in-distribution images that were not used for training.
        limit: Use only a random sample of this many images from each dataset except --train.
        train_limit: Use only a random sample of this many images from --train, with equally many
            from each class.
    """

    benchmark: str | None = None
    train: str | None = None
    id: str | None = None
    limit: PositiveInt | None = None
    train_limit: PositiveInt | None = None


@dataclass
class ComparisonOptions:
    """The flags that choose the OOD test datasets and control the results.

    Args:
        ood: The OOD datasets, each as [NAME=]SRC. They replace those of the benchmark.
        near_ood: OOD datasets that resemble the training data, each as [NAME=]SRC. Their metrics
            are averaged separately from those of --ood.
        skip: The names of the benchmark's OOD datasets to leave out.
        bootstrap: The number of bootstrap resamples for each confidence interval. 0 turns the
            intervals off.
        out: The folder for the results. The default is runs/CHECKPOINT, named after the checkpoint.
    """

    ood: list[str] = field(default_factory=list)
    near_ood: list[str] = field(default_factory=list)
    skip: list[str] = field(default_factory=list)
    bootstrap: NonNegativeInt = 1000
    out: str | None = None


@dataclass
class WeightOptions:
    """The flags that say how to build and load a network, if its checkpoint does not record that.

    Args:
        arch: The network's architecture: torchvision:NAME, timm:NAME, or your own class or function
            as FILE.py:NAME or module:NAME. For 32 x 32 images, there are also densenet, resnet18
            and wideresnet.
        head: The name of the network's classification layer, whose input is the features. Give it
            only if the layer is not found automatically. `protomask train` does not use it.
        entry: Which weights to load, if the --ckpt file holds several sets. Give their key, such as
            state_dict_ema.
        weights: Download published weights for --arch. Give their name, such as IMAGENET1K_V1.
        transform: Change the model's preprocessing, as in --transform.size 64. The keys are size,
            shorter_side, interpolation, crop_mode, mean, std, bgr and white_level.
    """

    arch: str | None = None
    head: str | None = None
    entry: str | None = None
    weights: str | None = None
    transform: dict[str, Any] = field(default_factory=dict)


@dataclass
class ModelOptions(WeightOptions):
    """The flags that describe a classifier's network and its class names.

    Args:
        classes: A text file with one class name per line, in the order of the model's outputs.
    """

    classes: str | None = None


@dataclass
class ClassifierOptions(ModelOptions):
    """The flags that describe a classifier, which may be a zero-shot model such as CLIP.

    Args:
        prompt: For a CLIP or SigLIP model, the text that describes a class, with {} in place of the
            class name. The default is 'a photo of a {}.'
    """

    prompt: str | None = None


@dataclass
class ExtractionOptions:
    """The flags that speed up feature extraction, by caching and by optimising the model.

    Args:
        cache: Cache the images' features on disk, so that a repeated run is faster.
        cache_dir: The folder of the feature cache. The default is $PROTOMASK_CACHE, or else
            ~/.cache/protomask.
        tuned: Use a copy of the model that is optimised for fast inference. The copy is first
            checked to give the same outputs as the original.
    """

    cache: bool = True
    cache_dir: str | None = None
    tuned: bool = True


@dataclass
class BackboneOptions(ExtractionOptions, WeightOptions):
    """The flags that choose and run the pretrained model that extracts image features.

    Args:
        ckpt: The pretrained model that extracts the features, as a checkpoint file, a model folder
            or hf:OWNER/NAME. The default is DINOv2-small.
        batch_size: The number of images per forward pass.
        device: The device to run on, such as cpu, cuda or cuda:1. auto uses a GPU if there is one.
    """

    ckpt: str | None = None
    batch_size: PositiveInt = 128
    device: str = "auto"

    def keywords(self) -> dict[str, Any]:
        """Return these flags as keyword arguments for `protomask.learn` and `protomask.embed`."""
        values = dict(vars(self))
        return {"model": values.pop("ckpt"), **values}


@dataclass
class TrainerOptions:
    """The flags that pass arguments to Lightning's Trainer.

    Args:
        trainer: Set an argument of Lightning's Trainer, as in --trainer.devices 2.
    """

    trainer: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.trainer:
            if name not in KNOWN_SETTINGS:
                raise unknown("Trainer setting", name, KNOWN_SETTINGS)


@dataclass
class MachineOptions(TrainerOptions):
    """The flags for Lightning's Trainer and for the number of image-decoding threads.

    Args:
        workers: The number of threads that decode image files. The default is up to 4 with a GPU,
            and 1 without.
    """

    workers: NonNegativeInt | None = None


@dataclass
class EngineOptions(ExtractionOptions, MachineOptions):
    """The flags that configure the OOD detectors and how the model is run.

    Args:
        settings: Change a detector's setting. For example, `--settings.himplos.p 50` sets p to 50
            in the detector himplos.
        plugin: Python files or modules to import, which register your own detectors.
        precision: The floating-point type in which the model runs.
        batch_size: The number of images per forward pass. The default is 1024 for small images, and
            256 for others.
    """

    settings: dict[str, Any] = field(default_factory=dict)
    plugin: list[str] = field(default_factory=list)
    precision: Literal["float32", "bfloat16", "float16"] = "float32"
    batch_size: PositiveInt | None = None


@dataclass
class GuardOptions:
    """The flags for opening a guard file, which stores a classifier with an OOD detector.

    Args:
        guard: The guard file. The default is the CIFAR-10 guard that ships with protomask.
        ckpt: The classifier's checkpoint. It is needed only if the guard file does not include the
            weights.
        arch: The network's architecture, if neither the guard nor the checkpoint records it. Give
            your own class or function as FILE.py:NAME.
        entry: Which weights to load, if the --ckpt file holds several sets. Give their key, such as
            state_dict_ema.
        plugin: Python files or modules to import, which register your own detectors.
    """

    guard: str | None = None
    ckpt: str | None = None
    arch: str | None = None
    entry: str | None = None
    plugin: list[str] = field(default_factory=list)

    @property
    def path(self) -> Path:
        return Path(self.guard or shipped("checkpoints") / _DEFAULT_GUARD).expanduser()

    def guard_source(self) -> "GuardSource":
        """Return the guard file's path and the flags for loading its weights, as a `GuardSource`.

        This first imports the `--plugin` files, because one of them may define the guard's
        detector.
        """
        from protomask.jobs.load import GuardSource

        load_plugins(self.plugin)
        return GuardSource(self.path, self.ckpt or None, self.arch, self.entry)
