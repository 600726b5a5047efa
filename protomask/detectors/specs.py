"""From `himplos:p=50`, `paper` and layers of settings to detectors."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any, NamedTuple

from protomask.detectors import LATER, PAPER
from protomask.detectors.base import Detector
from protomask.detectors.fitting.statistics import KINDS
from protomask.detectors.registry import DETECTORS, create
from protomask.errors import InputError, option, unknown

_TITLES = (
    "MSP ODIN Mahalanobis Energy BATS DICE ReAct DICE+ReAct LINe HIMPLoS MaxLogit GEN ASH SCALE "
    "KNN Mahalanobis++ RMDS ViM fDBD Catalyst Fusion Consensus Novelty"
)
TITLES = dict(zip(PAPER + LATER, _TITLES.split(), strict=True))
#: Names, `NAME:SETTING=VALUE`, `paper` or `all`; or settings by name.
Detectors = str | Sequence[str] | Mapping[str, Mapping[str, Any]]


class DetectorChoice(NamedTuple):
    """The detectors of one run, by label."""

    detectors: dict[str, Detector]
    #: Those that came only with `paper` or `all`, and are left out if they do not suit the model.
    optional: frozenset[str]
    #: The one that the others are set against.
    reference: str

    @property
    def needs_training_images(self) -> bool:
        return any(KINDS & set(detector.needs) for detector in self.detectors.values())


def choose(
    specs: Detectors,
    given: Mapping[str, Any] | None = None,
    published: Mapping[str, Mapping[str, Any]] | None = None,
    reference: str | None = None,
) -> DetectorChoice:
    """Settings in a label win over the `given` ones, and those over the `published` ones."""
    specs = [specs] if isinstance(specs, str) else specs
    labels = expand(specs)
    if not labels:
        raise InputError("The list of detectors is empty.")
    reference = reference or ("himplos" if "himplos" in labels else labels[0])
    if reference not in labels:
        raise unknown("reference among this run's detectors,", reference, labels)
    layers = [given or {}, specs if isinstance(specs, Mapping) else {}]
    for label, settings in chain(layers[0].items(), layers[1].items()):
        if not isinstance(settings, Mapping):
            example = option(f"settings.{label}.p", 50)
            raise InputError(f"The settings of {label} are a mapping, as in {example}.")
        create(label.partition(":")[0], settings)  # a mistake fails even where it would not run
    detectors = {}
    for label in labels:
        name, settings = label.partition(":")[0], {}
        for layer in (published or {}, *layers):
            settings |= {**layer.get(name, {}), **layer.get(label, {})}
        detectors[label] = create(name, settings | settings_in(label))
    return DetectorChoice(detectors, frozenset(labels) - {*specs, reference}, reference)


def expand(specs: Iterable[str]) -> list[str]:
    """The labels asked for. `paper` and `all` leave out ODIN, which costs several passes."""
    groups = {"paper": PAPER, "all": (*PAPER, *LATER, *DETECTORS)}
    labels = [x for spec in specs for x in groups.get(spec, [spec]) if x != "odin" or x == spec]
    return list(dict.fromkeys(labels))


def settings_in(label: str) -> dict[str, str]:
    pairs = [pair.partition("=") for pair in label.partition(":")[2].split(",") if pair]
    if not all(equals for _, equals, _ in pairs):
        raise InputError(f"Write '{label}' as NAME:SETTING=VALUE,... as in himplos:p=50,clip=1.")
    return {key.strip(): value.strip() for key, _, value in pairs}
