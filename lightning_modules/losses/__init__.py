"""The losses that can be chosen by name.

Each takes the logits f, hard or soft labels y, and optional class weights.
"""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial

from torch import Tensor, nn

from lightning_modules.losses.cross_entropy import cross_entropy
from lightning_modules.losses.energy_margin import energy_margin
from lightning_modules.losses.logitnorm import logitnorm
from lightning_modules.losses.outlier_exposure import outlier_exposure
from protomask.detectors.registry import typed
from protomask.detectors.specs import settings_in
from protomask.errors import InputError, option, unknown

_WITH_OUTLIERS = {"outlier_exposure": outlier_exposure, "energy_margin": energy_margin}
_LOSSES: dict[str, Callable[..., Tensor]] = {
    "cross_entropy": cross_entropy,
    "logitnorm": logitnorm,
    **_WITH_OUTLIERS,
}


def loss_named(label: str) -> Callable[..., Tensor]:
    """Return the loss function for a string of the form `NAME` or `NAME:SETTING=VALUE,...`."""
    name = label.partition(":")[0]
    settings = settings_in(label)
    if name not in _LOSSES:
        raise unknown("loss", name, _LOSSES)
    valid = inspect.getfullargspec(_LOSSES[name]).kwonlyargs
    for key in settings:
        if key not in valid:
            raise unknown(f"setting of {name}", key, valid)
    numbers = {key: typed(key, value, float) for key, value in settings.items()}
    return partial(_LOSSES[name], **numbers)


def needs_outliers(label: str) -> bool:
    return label.partition(":")[0] in _WITH_OUTLIERS


def check_class_weights(weights: Sequence[float]) -> None:
    are_valid = all(0 <= weight < math.inf for weight in weights)
    if not (are_valid and any(weights)):
        raise InputError("class_weights must be finite numbers of at least 0, and not all be 0.")


def check_weights_are_used(criterion: Callable[..., Tensor], given: object) -> None:
    """Raise an error if a custom loss would silently ignore the module's `class_weights`.

    Only the built-in losses receive the class weights. `criterion` is the loss function that the
    module trains with, and `given` is the `loss` argument of the module's constructor.
    """
    # A custom function that was passed to the constructor is always refused. A loss that a subclass
    # supplies, for example through `configure_loss`, may apply the weights itself. It is refused
    # only if it is an `nn.CrossEntropyLoss` without weights.
    is_unweighted = isinstance(criterion, nn.CrossEntropyLoss) and criterion.weight is None
    if criterion is given or is_unweighted:
        raise InputError(
            "class_weights are used only by the named losses. Give the weights to your own loss "
            "and leave class_weights out, or choose a loss by name, as in "
            "'cross_entropy:label_smoothing=0.1'."
        )


def check_takes_outlier_loader(label: str) -> None:
    if not needs_outliers(label):
        raise InputError(
            f"The loss {label} takes no outliers. Leave the loader 'ood' out, or use the loss "
            f"{' or '.join(_WITH_OUTLIERS)}."
        )


def check_outliers(label: str, are_given: bool) -> None:
    if are_given != needs_outliers(label):
        raise InputError(
            f"The loss {label} {'takes no' if are_given else 'needs'} outliers. "
            f"Give {option('outliers')} with the loss {' or '.join(_WITH_OUTLIERS)}, "
            "and with no other loss."
        )
