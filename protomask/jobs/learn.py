"""Learning a guard (a classifier with an OOD detector and a threshold) from images alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch import nn

from protomask.data.image_set import ImageSet
from protomask.data.preprocessing.batches import required
from protomask.data.sets import Selection
from protomask.data.sources import Sources
from protomask.engine.backbone import Backbone, log_path
from protomask.engine.cache import cache_root
from protomask.engine.embedding import embed_set
from protomask.engine.runtime import Runtime
from protomask.errors import (
    InputError,
    check_counts,
    option,
    recorded_warnings,
)
from protomask.files import PathName, locked_folder, write
from protomask.guard import conformal
from protomask.guard.calibration import Target
from protomask.guard.guard import Guard
from protomask.jobs.choices import DataChoice, ModelChoice
from protomask.jobs.embed import backbone_to_embed, or_default_backbone, with_new_head
from protomask.jobs.setup import Setup
from protomask.learning.changes import changes
from protomask.learning.defects import FEWEST_IMAGES, fit_patches, for_patches
from protomask.learning.findings import findings
from protomask.learning.fitting import training_previews
from protomask.learning.learnt import Learnt, Network, assemble
from protomask.learning.novelty_fit import fit_novelty
from protomask.learning.page import learnt_page
from protomask.learning.screening import without_bad_parts
from protomask.learning.sources import (
    LearningSets,
    Request,
    open_learning_sets,
)
from protomask.learning.split import LearningSplit, check_enough, split_for_learning
from protomask.learning.suspects import suspects_in
from protomask.log import log, printing
from protomask.models import hardware
from protomask.models.extraction.layout import find_layout
from protomask.models.new_head import check_head_can_be_fitted
from protomask.models.passes import probe_images
from protomask.outputs.folders import check_replaceable, replacing
from protomask.reports.text import wrapped


@recorded_warnings()
def learn(
    images: Any,
    *,
    other: Any = None,
    unknown: Sequence[str] = (),
    groups: Any = None,
    model: PathName | None = None,
    defects: bool = False,
    all_good: bool = False,
    resolution: int | None = None,
    tpr: float | None = None,
    per_class: bool = False,
    out: PathName | None = None,
    keep_pictures: bool = True,
    seed: int = 0,
    printer: Callable[[str], None] | None = None,
    transform: Any = None,
    arch: str | None = None,
    entry: str | None = None,
    weights: str | None = None,
    head: str | None = None,
    cache: bool = True,
    cache_dir: PathName | None = None,
    tuned: bool = True,
    batch_size: int = 128,
    device: str = "auto",
    workers: int | None = None,
    data_root: PathName = "data",
    download: bool = True,
    jpeg_decoder: str = "pillow",
    skip_unreadable: bool = False,
) -> Guard:
    """Learn from images, and return a guard that accepts similar images and rejects all others.

    A guard is a classifier together with an OOD detector and a calibrated threshold. This one is
    built on the features of a pretrained backbone.

    Each image's features are cached, so a second run computes features only for new images.

    Args:
        images: The images to accept. They may be a folder with a subfolder per class, images of
            one class, unlabelled images, or any other dataset that `evaluate` takes.
        other: Example images of what to reject. Variety helps more than number, so give a few of
            each kind. If `defects` is set, these are images of defective parts, and are used only
            to test the guard.
        unknown: Classes of `images` to exclude from learning. They serve as a near-OOD test set,
            which measures how well the guard rejects images that resemble the learnt ones.
        groups: How to tell which images show the same object. It is the name of a column in the
            dataset's table, a regular expression for the file paths, `similar` to compare pixels,
            or a list with one group name per image. By default, images are grouped by their
            similarity.
        model: The checkpoint of the backbone. The default is DINOv2-small.
        defects: Whether to detect and locate small defects in manufactured parts. `images` must
            then show good parts, and the guard learns their image patches. Images that are very
            unlike the others are left out and listed.
        all_good: With `defects`, set this to confirm that all subfolders hold good parts. If there
            are several subfolders, you must either set this or name the bad ones in `unknown`.
            Otherwise, an error is raised.
        resolution: With `defects`, the input size. Images are resized so that height * width is
            about `resolution ** 2`, and keep their typical aspect ratio. The default is twice the
            backbone's usual input size, which gives 448 for DINOv2-small.
        tpr: The fraction of new in-distribution images to accept. The default is 0.95, which takes
            at least 19 images to guarantee. If `defects` is set and there are fewer images, the
            default drops to the highest fraction that can be guaranteed.
        per_class: Whether to accept that fraction within each predicted class.
        out: A folder for `model.guard` and `report.html`. An earlier guard there is moved aside,
            and the printed summary compares the new guard with it.
        keep_pictures: Whether to keep the training images' paths and previews for `Guard.nearest`.
            They are saved beside the guard, in `model.guard.private`.
        seed: The seed of the split and of the fit.
        printer: A function that is called with each line of the run's summary, such as `print`.
        transform: How images become the model's input: a `Transform`, a torchvision `Compose` or a
            transformers processor. For a checkpoint, it may be a dict of changes to the
            checkpoint's transform.
        arch: The architecture, for a checkpoint that holds only weights. It is `torchvision:NAME`,
            `timm:NAME` or `FILE.py:NAME`.
        entry: If the checkpoint holds several sets of weights, the name of the one to use, such as
            `state_dict_ema`.
        weights: The name of published pretrained weights to download for `arch`.
        head: The name of the model's final classification module, if it is not found automatically.
        cache: Whether to keep the features on disk, so that no image is embedded twice.
        cache_dir: The cache's folder. The default is `$PROTOMASK_CACHE` or `~/.cache/protomask`.
        tuned: Whether to run an optimised form of the model, if it gives the same outputs.
        batch_size: The number of images per batch.
        device: The device to run the model on, such as `cpu` or `cuda:1`. `auto` takes any GPU. If
            `model` is a module, it stays on its own device instead.
        workers: The number of threads that decode files.
        data_root: The folder that holds the built-in datasets, and to which they are downloaded.
        download: Whether to download a built-in dataset that is missing.
        jpeg_decoder: The JPEG decoder, `pillow` or `libjpeg9`. They give slightly different pixel
            values, and `libjpeg9` reproduces the published CIFAR results.
        skip_unreadable: Whether to leave out, and count, images that cannot be decoded.

    Returns:
        The calibrated guard.

    Examples:
        >>> guard = protomask.learn("pets/train", other="other", model="weights.ckpt", out="run")
        >>> guard(["other/000.png"]).is_ood.tolist()
        [True]
    """
    conformal.check_request(tpr, None)
    _check_defects(defects, all_good, resolution, transform)
    if isinstance(model, nn.Module):
        raise InputError(
            "learn stores the model in the guard, so it needs a checkpoint, not a module. "
            "Save its state_dict, and give arch=."
        )
    names = [unknown] if isinstance(unknown, str) else list(map(str, unknown))
    request = Request(names, groups, defects, all_good)
    # For defects, the default is the highest acceptance rate that the number of images allows.
    target = Target(tpr if defects else tpr or conformal.TPR, per_class=per_class)
    data = DataChoice(Sources(data_root, download, jpeg_decoder, skip_unreadable), seed=seed)
    choice = or_default_backbone(ModelChoice(model, arch, entry, weights, transform, head=head))
    runtime = Runtime(
        device=hardware.pick_device(device),
        tuned=tuned,
        batch_size=batch_size,
        workers=workers,
        cache_dir=cache_root(cache_dir) if cache else None,
    )

    with locked_folder(out) as folder, printing(printer):
        check_replaceable(folder, ["model.guard", "report.html"])
        # The datasets are opened first, so that a mistake fails before a long model download.
        sets = open_learning_sets(images, other, data.sources, request)
        if len(sets.known) and not sets.other_splits:
            check_enough(sets.known, _fewest_groups(target))
        setup = Setup(choice, data, runtime, needs_head=False)

        backbone = _start_backbone(setup, sets.known, defects, resolution)
        split = _embedded_split(backbone, sets, request, target, seed)
        if defects:
            split = without_bad_parts(split, backbone, all_good, seed)
            detector, split = fit_patches(split, backbone, seed)
        else:
            detector, split = fit_novelty(split, target)
        network = _network_for(split, setup, backbone)
        learnt = assemble(split, detector, network, backbone, target, seed)

        previews = training_previews(split) if keep_pictures else None
        provenance = replace(
            learnt.provenance, previews=previews, selection=Selection(data.sources)
        )
        guard = Guard(learnt.detector_set, provenance, learnt.calibration, runtime)
        _report(learnt, guard, setup, backbone, folder)
    return guard


def _fewest_groups(target: Target) -> int:
    return conformal.images_needed(target.tpr, None) if target.tpr else FEWEST_IMAGES


def _start_backbone(
    setup: Setup, images: ImageSet, defects: bool, resolution: int | None
) -> Backbone:
    """Create the backbone that extracts features from the images.

    If `defects` is true, the backbone is set up for defect detection. It then resizes images to the
    given `resolution` without cropping, and also extracts features for each image patch.
    """
    backbone = backbone_to_embed(setup, images, peek=not defects)
    if not defects:
        log(f"Transform: {backbone.transform}")
        return backbone
    extractor, transform = for_patches(backbone, images, resolution)
    log(f"Transform: {transform}")
    return Backbone(backbone.model, transform, setup.runtime, spec=backbone.spec, fitted=extractor)


def _embedded_split(
    backbone: Backbone, sets: LearningSets, request: Request, target: Target, seed: int
) -> LearningSplit:
    """Embed all datasets, and split the images into training, calibration and test images."""
    known = embed_set(backbone, sets.known)
    other_splits = [embed_set(backbone, images) for images in sets.other_splits]
    examples = embed_set(backbone, sets.examples) if sets.examples else None

    needed = conformal.images_needed(target.tpr or conformal.TPR, None)
    fewest = _fewest_groups(target)
    split = split_for_learning(
        known,
        other_splits,
        examples,
        request,
        needed,
        fewest,
        seed,
        needs_all_groups=target.tpr is not None,
    )
    log_path(backbone.extractor)
    if target.per_class and not split.classes:
        raise InputError(f"{option('per_class')} needs classes, and {sets.known.origin} has none.")
    return split


def _network_for(split: LearningSplit, setup: Setup, backbone: Backbone) -> Network:
    """Build the network for the new guard: the pretrained backbone plus an untrained head.

    The head has one output for each class in `split`, or two outputs if there are no classes.
    """
    assert setup.checkpoint is not None
    model, spec = with_new_head(setup.checkpoint, split.classes or ("known", "unused"))
    model.to(setup.device)
    layout = find_layout(model, probe_images(spec.transform.shape), setup.choice.head)
    check_head_can_be_fitted(model, layout.head, "Choose another backbone, such as the default.")
    patch_layout = backbone.extractor.layout
    if patch_layout.blocks:
        layout = replace(patch_layout, head=layout.head)
    spec = replace(spec, transform=required(backbone.transform))
    return Network(model, spec, layout)


def _report(
    learnt: Learnt, guard: Guard, setup: Setup, backbone: Backbone, folder: Path | None
) -> None:
    """Log a summary of what `learn` found.

    If `folder` is given, also write model.guard and report.html to it.
    """
    suspects = suspects_in(learnt.split)
    lines = findings(learnt, suspects)
    if folder:
        if (folder / "model.guard").exists() and setup.checkpoint:
            lines += changes(learnt, backbone, folder / "model.guard", setup.checkpoint.own)
        page = learnt_page(learnt, lines, suspects)
        with replacing(folder) as staging:
            guard.save(staging / "model.guard")
            write(staging / "report.html", page)
    log(f"\n{wrapped(lines)}")
    if learnt.trade_off:
        log(f"\nOther thresholds:\n{learnt.trade_off}")


def _check_defects(defects: bool, all_good: bool, resolution: int | None, transform: Any) -> None:
    check_counts(1, resolution=resolution)
    if resolution and not defects:
        raise InputError(f"{option('resolution')} needs {option('defects', True)}.")
    if all_good and not defects:
        raise InputError(f"{option('all_good', True)} needs {option('defects', True)}.")
    if (
        defects
        and isinstance(transform, dict)
        and {"size", "shorter_side", "crop_mode"} & {*transform}
    ):
        raise InputError(
            f"{option('defects', True)} sees whole images. Size them with {option('resolution')}."
        )
