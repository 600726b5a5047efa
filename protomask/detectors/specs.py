"""From `himplos:p=50`, `paper` and layers of settings to detectors."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from protomask.detectors import LATER, PAPER
from protomask.detectors.base import Detector
from protomask.detectors.fitting.statistics import KINDS
from protomask.detectors.registry import DETECTORS, canonical, create
from protomask.errors import InputError, option, unknown

_TITLES = (
    "MSP ODIN Mahalanobis Energy BATS DICE ReAct DICE+ReAct LINe HIMPLoS GEN ASH SCALE KNN "
    "Mahalanobis++ RMDS ViM fDBD Catalyst Fusion Consensus Novelty"
)
TITLES = {canonical(title): title for title in _TITLES.split()} | {"max_logit": "MaxLogit"}
#: Names, `NAME:SETTING=VALUE`, `paper` or `all`; or settings by name.
Detectors = str | Sequence[str] | Mapping[str, Mapping[str, Any]]


class Lineup(NamedTuple):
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
) -> Lineup:
    """Settings in a label win over the `given` ones, and those over the `published` ones."""
    labels, optional = expand([specs] if isinstance(specs, str) else specs)
    if not labels:
        raise InputError("The list of detectors is empty.")
    usual = "himplos" if "himplos" in labels else labels[0]
    reference = _parse(reference).label if reference else usual
    if reference not in labels:
        raise unknown("reference among this run's detectors,", reference, labels)
    chosen, own = _by_label(given or {}), _by_label(specs if isinstance(specs, Mapping) else {})
    detectors = {}
    for label, name, inline in map(_parse, labels):
        settings: dict[str, Any] = {}
        for layer in (published or {}, chosen, own):
            settings |= {**layer.get(name, {}), **layer.get(label, {})}
        detectors[label] = create(name, settings | inline)
    return Lineup(detectors, frozenset(optional - {reference}), reference)


def expand(specs: Iterable[str]) -> tuple[list[str], set[str]]:
    """The labels asked for, and which of them came only with `paper` or `all`.

    Those groups leave out ODIN, which costs several passes.
    """
    groups = {"paper": PAPER, "all": (*PAPER, *LATER, *DETECTORS)}
    labels, named = [], set()
    for spec in map(str, specs):
        if spec.strip().lower() in groups:
            labels += [name for name in groups[spec.strip().lower()] if name != "odin"]
        else:
            labels.append(_parse(spec).label)
            named.add(labels[-1])
    return list(dict.fromkeys(labels)), set(labels) - named


def _by_label(settings: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    found = {}
    for key, values in settings.items():
        if not isinstance(values, Mapping):
            raise InputError(
                f"The settings of {key} are a mapping, as in {option(f'settings.{key}.p', 50)}."
            )
        label, name, _ = _parse(str(key))
        create(name, values)  # a mistake is reported even where the detector is not run
        found[label] = dict(values)
    return found


class _Spec(NamedTuple):
    label: str
    name: str
    settings: dict[str, str]


def _parse(spec: str) -> _Spec:
    name, _, rest = spec.partition(":")
    name, inline = canonical(name), {}
    for pair in filter(None, "".join(rest.split()).split(",")):
        key, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"Write '{spec}' as NAME:SETTING=VALUE,... as in himplos:p=50,clip=1.")
        inline[key.lower()] = value
    pairs = ",".join(f"{key}={value}" for key, value in inline.items())
    return _Spec(f"{name}:{pairs}" if pairs else name, name, inline)
