"""Convert other libraries' preprocessing to a `Transform`, and check that the pixels match."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from PIL import Image

from protomask.data.preprocessing.transform import Side, Transform
from protomask.errors import InputError, reason, some

#: The allowed difference in grey levels. Tensor and Pillow resizing differ by about one level.
_TOLERANCE = 3
_PROBE_SHAPES = [(301, 260), (255, 384)]


def as_transform(given: Any, native_size: Callable[[], Side]) -> Transform | None:
    """Convert a torchvision pipeline or a transformers image processor to a `Transform`.

    A `Transform` always has an image size. If the pipeline has no resize step, the size comes from
    calling `native_size()`. The `Transform` is then compared with the pipeline on test images, and
    an `InputError` is raised if their outputs differ.
    """
    if given is None or isinstance(given, Transform):
        return given
    if hasattr(given, "image_mean") or hasattr(given, "do_rescale"):
        return from_processor(given)
    if not callable(given):
        raise InputError(f"A transform is a protomask.Transform or a Compose, not {given!r}.")
    steps = _steps(given)
    names = [type(step).__name__ for step in steps]
    drawn = [name for name in names if name.startswith(("Rand", "ColorJitter", "Trivial", "Auto"))]
    if drawn:
        raise InputError(
            f"The transform has random steps ({some(drawn)}). "
            "Give the deterministic transform that you use at test time."
        )
    values: dict[str, Any] = {"size": None, "mean": (0, 0, 0), "std": (1, 1, 1)}
    for name, step in zip(names, steps, strict=True):
        values |= _read_step(name, step, values)
    resizes = values["size"] is not None
    values["size"] = values["size"] or native_size()
    transform = Transform(**values)
    crops = "CenterCrop" in names or "ImageClassification" in names
    if not resizes:
        shapes = [transform.shape[1:]]
    elif transform.shorter_side and not crops:  # Without a crop, only square images fit.
        shapes = [(90, 90)]
    else:
        shapes = _PROBE_SHAPES
    return _checked(transform, given, shapes, f"steps ({some(names, 9)})")


def from_processor(processor: Any) -> Transform:
    """Convert a transformers image processor to a `Transform` that gives the same pixels.

    Processors interpret their size settings in different ways, so each interpretation is tried
    until one matches on test images.
    """

    def theirs(image: Image.Image) -> Any:
        return processor(image, return_tensors="pt")["pixel_values"][0]

    name, errors = type(processor).__name__, []
    try:
        colours, geometries = _colours(processor, theirs), _geometries(processor)
    except (AttributeError, TypeError, ValueError, IndexError, KeyError) as error:
        raise _not_expressible(name, reason(error)) from None
    for geometry in geometries:
        try:
            return _checked(Transform(**geometry, **colours), theirs, _PROBE_SHAPES, name)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _colours(processor: Any, theirs: Callable[[Image.Image], Any]) -> dict[str, Any]:
    """Infer an image processor's `mean`, `std` and `bgr` settings from its output.

    The processor is run on a black, a white and a red image. `theirs` is a function that runs it on
    one image.
    """

    def centre(colour: str) -> np.ndarray:
        values = theirs(Image.new("RGB", (64, 64), colour)).double().numpy()
        return values[:, values.shape[1] // 2, values.shape[2] // 2]

    black, white, red = centre("black"), centre("white"), centre("red")
    mean, std = (-black / (white - black)).round(6) + 0, (1 / (white - black)).round(6)
    stated: Any = getattr(processor, "image_mean", None), getattr(processor, "image_std", None)
    if np.shape(stated[0]) == np.shape(stated[1]) == (3,) and np.allclose(
        stated, [mean, std], atol=1e-5
    ):
        mean, std = np.array(stated)
    return {"mean": mean, "std": std, "bgr": bool(red[0] == black[0] and red[-1] != black[-1])}


def _geometries(processor: Any) -> list[dict[str, Any]]:
    """Return the resize and crop settings that an image processor might use, likeliest first.

    Each entry holds keyword arguments for `Transform`. There can be several, because processors
    interpret the same configuration in different ways.
    """
    size: Any = dict(processor.size)
    shortest, share = size.get("shortest_edge"), getattr(processor, "crop_pct", None)
    side, crop = shortest or (size.get("height"), size.get("width")), None
    if getattr(processor, "do_center_crop", False):
        crop = processor.crop_size["height"], processor.crop_size["width"]
    elif share and shortest and shortest < 384:
        crop = shortest, shortest
    kind = getattr(processor.resample, "value", processor.resample)
    resizing = {
        "interpolation": kind if isinstance(kind, str) else Image.Resampling(kind).name.lower()
    }
    if crop is None:
        return [{"size": side, **resizing}]
    if share and shortest:
        side = int(shortest / share)
    readings = [
        (crop, side, "center_floor" if shortest else "squash"),
        (crop, (shortest or crop[0]) * 256 // 224, "center_floor"),  # LeViT resizes like this.
    ]
    return [
        dict(size=to, shorter_side=first, crop_mode=mode, **resizing)
        for to, first, mode in readings
    ]


def _steps(pipeline: Any) -> list[Any]:
    if type(pipeline).__name__ == "Compose":
        pipeline = pipeline.transforms
    elif not isinstance(pipeline, torch.nn.Sequential):
        return [pipeline]
    return [step for part in pipeline for step in _steps(part)]


def _read_step(name: str, step: Any, so_far: dict[str, Any]) -> dict[str, Any]:
    """Translate one step of a torchvision pipeline into keyword arguments for `Transform`.

    `so_far` holds the arguments from the earlier steps. An unknown step gives an empty dict.
    Ignoring it is safe, because `as_transform` checks that the finished `Transform` produces the
    same pixels as the pipeline.
    """
    interpolation = getattr(step, "interpolation", "bilinear")
    resizing = {"interpolation": getattr(interpolation, "value", interpolation)}
    if name == "ImageClassification":
        sizes = {"size": step.crop_size[0], "shorter_side": step.resize_size[0]}
        return sizes | resizing | {"mean": step.mean, "std": step.std}
    if name == "Resize":
        sides = np.ravel(step.size).tolist()
        if len(sides) == 1:
            return resizing | {"size": sides[0], "shorter_side": sides[0]}
        return resizing | {"size": sides}
    if name == "CenterCrop" and so_far["size"]:
        mode = "center" if so_far.get("shorter_side") else "squash"
        return {"size": list(step.size), "shorter_side": so_far["size"], "crop_mode": mode}
    if name == "Grayscale" and step.num_output_channels == 1:
        return {"mean": (0,), "std": (1,)}
    if name == "Normalize":
        return {key: np.ravel(getattr(step, key)).tolist() for key in ("mean", "std")}
    return {}


def _checked(transform: Transform, theirs: Any, shapes: list[Any], what: str) -> Transform:
    """Return `transform` if it gives the same pixels as the user's pipeline `theirs`.

    The two are compared on a test image of each (height, width) in `shapes`. A mismatch raises an
    `InputError`, in which `what` names the pipeline.
    """
    for height, width in shapes:
        cause = _disagreement(transform, theirs, height, width)
        if cause is not None:
            raise _not_expressible(what, cause)
    return transform


def _disagreement(transform: Transform, theirs: Any, height: int, width: int) -> str | None:
    """Describe how `transform` differs from the user's pipeline `theirs` on a test image.

    Return None if their outputs agree.
    """
    coarse = np.random.default_rng(0).integers(30, 226, (19, 19, 3), dtype=np.uint8)
    image = Image.fromarray(coarse).resize((width, height), Image.Resampling.BILINEAR)
    ours = transform.normalize(transform.resize(image))
    _, std = transform.constants(ours.device)
    try:
        found = theirs(image.convert("L") if len(ours) == 1 else image)
        grey_levels = 255 * ((found - ours) * std).abs().max()
        if found.shape == ours.shape and grey_levels <= _TOLERANCE:
            return None
        return f"they differ by {grey_levels:.0f} grey levels"
    except Exception as failure:  # The user's code may raise anything.
        return reason(failure)


def _not_expressible(what: str, cause: str) -> InputError:
    return InputError(
        f"The transform's {what} cannot be written as a resize, a crop and a normalisation: "
        f"{cause}. Apply it in your Dataset, and pass float images without a transform."
    )
