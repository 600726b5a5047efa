"""The groups of flags that several commands share."""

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
#: The Trainer's arguments, so that a slip is answered without the seconds that its import takes.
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
    """How images are read.

    Args:
        jpeg_decoder: libjpeg9 gives the pixels behind the published CIFAR figures
        skip_unreadable: leave out, and count, images that cannot be decoded
    """

    jpeg_decoder: Literal["pillow", "libjpeg9"] = "pillow"
    skip_unreadable: bool = False


@dataclass
class DataOptions(DecodingOptions):
    """Where sets are found.

    Args:
        data_root: where catalogue sets lie or are downloaded to
        download: fetch a catalogue set that is missing
        seed: seed of all that is random (default: 0)
    """

    data_root: str = "data"
    download: bool = True
    seed: NonNegativeInt = 0

    def sources(self) -> "Sources":
        from protomask.data.sources import Sources

        return Sources(self.data_root, self.download, self.jpeg_decoder, self.skip_unreadable)


@dataclass
class SetOptions(DataOptions):
    """The in-distribution sets.

    Args:
        benchmark: cifar10, cifar100, imagenet or openood_*; by default the checkpoint's
        train: labelled training images, to fit detectors on
        id: in-distribution images that training never saw
        limit: use a seeded sample of each set but --train
        train_limit: fit on a seeded sample of --train, with as many images of each class
    """

    benchmark: str | None = None
    train: str | None = None
    id: str | None = None
    limit: PositiveInt | None = None
    train_limit: PositiveInt | None = None


@dataclass
class ComparisonOptions:
    """The OOD sets, and the results.

    Args:
        ood: OOD sets as [NAME=]SRC, in place of the benchmark's
        near_ood: sets that are averaged apart, such as the other CIFAR
        skip: OOD sets of the benchmark to leave out
        bootstrap: resamples behind each interval; 0 for none
        out: where results go; by default runs/CHECKPOINT
    """

    ood: list[str] = field(default_factory=list)
    near_ood: list[str] = field(default_factory=list)
    skip: list[str] = field(default_factory=list)
    bootstrap: NonNegativeInt = 1000
    out: str | None = None


@dataclass
class WeightOptions:
    """What a checkpoint does not say about its network.

    Args:
        arch: your class or function as FILE.py:NAME or module:NAME; torchvision:NAME; timm:NAME;
            or densenet, resnet18 or wideresnet, for 32 x 32
        head: the module that takes the features, where it cannot be found
        entry: which weights of a file with several, such as state_dict_ema
        weights: published weights of --arch, such as IMAGENET1K_V1
        transform: size, shorter_side, interpolation, crop_mode, mean, std, bgr or white_level
    """

    arch: str | None = None
    head: str | None = None
    entry: str | None = None
    weights: str | None = None
    transform: dict[str, Any] = field(default_factory=dict)


@dataclass
class ModelOptions(WeightOptions):
    """The same for a classifier.

    Args:
        classes: a file of class names, one a line, in the model's order
    """

    classes: str | None = None


@dataclass
class ClassifierOptions(ModelOptions):
    """The same for a classifier that may be a vision-language model.

    Args:
        prompt: for CLIP or SigLIP, the sentence around each class name; by default
            'a photo of a {}.'
    """

    prompt: str | None = None


@dataclass
class ExtractionOptions:
    """How features are extracted.

    Args:
        cache: keep features on disk, so that a repeated run needs no pass
        cache_dir: by default $PROTOMASK_CACHE or ~/.cache/protomask
        tuned: run a faster form of the model, once it has given the same answer
    """

    cache: bool = True
    cache_dir: str | None = None
    tuned: bool = True


@dataclass
class BackboneOptions(ExtractionOptions, WeightOptions):
    """The model whose features are used.

    Args:
        ckpt: the backbone: a file, a model folder or hf:OWNER/NAME; by default DINOv2-small
        batch_size: images a pass
        device: cpu, cuda, cuda:1, ...; auto takes the GPU if there is one
    """

    ckpt: str | None = None
    batch_size: PositiveInt = 128
    device: str = "auto"

    def keywords(self) -> dict[str, Any]:
        """As `learn` and `embed` take them."""
        values = dict(vars(self))
        return {"model": values.pop("ckpt"), **values}


@dataclass
class TrainerOptions:
    """Devices and processes.

    Args:
        trainer: Lightning Trainer arguments, as in --trainer.devices 2
    """

    trainer: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in self.trainer:
            if name not in KNOWN_SETTINGS:
                raise unknown("Trainer setting", name, KNOWN_SETTINGS)


@dataclass
class MachineOptions(TrainerOptions):
    """The same, and threads.

    Args:
        workers: threads that decode files; by default up to 4 beside a GPU, else 1
    """

    workers: NonNegativeInt | None = None


@dataclass
class EngineOptions(ExtractionOptions, MachineOptions):
    """The detectors' settings, and the backbone's batches.

    Args:
        settings: by detector, as in --settings.himplos.p 50
        plugin: Python files or modules that register detectors
        precision: of the backbone
        batch_size: by default 1024 for small images, else 256
    """

    settings: dict[str, Any] = field(default_factory=dict)
    plugin: list[str] = field(default_factory=list)
    precision: Literal["float32", "bfloat16", "float16"] = "float32"
    batch_size: PositiveInt | None = None


@dataclass
class GuardOptions:
    """A guard file, and what it does not hold.

    Args:
        guard: the guard file; by default the shipped CIFAR-10 one
        ckpt: the weights, for a guard that holds only their hash
        arch: the architecture, if no file says it; FILE.py:NAME for your own
        entry: which weights of a --ckpt with several
        plugin: Python files or modules that register detectors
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
        """Run the plug-ins, whose detector the guard may need, and say where the guard is."""
        from protomask.jobs.load import GuardSource

        load_plugins(self.plugin)
        return GuardSource(self.path, self.ckpt or None, self.arch, self.entry)
