"""Building detectors from specifications such as `himplos:p=50` or `paper`, and from settings.

A label is a detector's name with any settings, as in `himplos:p=50`. A title is the name that
tables show. A list of values, as in `himplos:p=[30,60]`, defines a grid, and each combination of
values is a point of that grid.
"""

import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain, product
from typing import Any, NamedTuple

from protomask import limits
from protomask.detectors import LATER, PAPER
from protomask.detectors.base import Detector
from protomask.detectors.fitting.statistics import KINDS
from protomask.detectors.registry import DETECTORS, create, takes_a_list
from protomask.errors import InputError, option, unknown

_TITLES = (
    "MSP ODIN Mahalanobis Energy BATS DICE ReAct DICE+ReAct LINe HIMPLoS MaxLogit GEN ASH SCALE "
    "KNN Mahalanobis++ RMDS ViM fDBD Catalyst NNGuide NCI SHE VRA GradNorm KL-Matching "
    "MCM RankFeat Fusion Consensus Novelty"
)
TITLES = dict(zip(PAPER + LATER, _TITLES.split(), strict=True))
_ONLY_WHEN_NAMED = ("odin", "rankfeat")
#: One or more specifications, each of which is a name, `[TITLE=]NAME:SETTING=VALUE`, `paper` or
#: `all`. It may also be a mapping from detector names to their settings.
Detectors = str | Sequence[str] | Mapping[str, Mapping[str, Any]]


class DetectorChoice(NamedTuple):
    """The detectors that one run compares, each under a label such as `himplos:p=50`."""

    detectors: dict[str, Detector]
    #: The labels that were included only through `paper` or `all`. These detectors are left out if
    #: they do not suit the model.
    optional: frozenset[str]
    #: The label of the detector that the others are compared with.
    reference: str
    titles: dict[str, str]
    #: For each label whose settings contain lists, the labels of all combinations of their values.
    grids: dict[str, list[str]]
    #: For each tuned detector's label, the label of the combination of settings that won.
    tuned: dict[str, str]

    def spec_of(self, label: str) -> str:
        """Return the text that selects a detector on the command line, including any custom title.

        For example, the label `himplos:p=50` gives `Mine=himplos:p=50` if the user titled that
        detector "Mine". Without a custom title, the label is returned unchanged.
        """
        title = self.titles[label]
        return label if title == default_title(label) else f"{title}={label}"

    @property
    def names(self) -> dict[str, str]:
        """A mapping from each detector's label to the name that logs and predictions use for it."""
        given = {
            label: title for label, title in self.titles.items() if title != default_title(label)
        }
        return names_of(self.detectors, given)

    def without_optional_fits(self) -> "DetectorChoice":
        """Return a copy of this selection of detectors, for a run that has no training set.

        Detectors that need training data are dropped if they were included only through the
        shorthand `paper` or `all`. Detectors that the user named explicitly are always kept.
        """
        kept = {
            label: detector
            for label, detector in self.detectors.items()
            if label not in self.optional or not KINDS & set(detector.needs)
        }
        return self._replace(detectors=kept)

    @property
    def needs_training_images(self) -> bool:
        return any(KINDS & set(detector.needs) for detector in self.detectors.values())


def names_of(labels: Iterable[str], given_titles: Mapping[str, str]) -> dict[str, str]:
    """Map each detector label, such as `himplos:p=50`, to a short name, such as `himplos`.

    The short name is the part before the colon, unless `given_titles` maps the label to a name that
    the user chose. Labels whose short names would collide, such as `himplos:p=30` and
    `himplos:p=50`, map to themselves.
    """
    names = {label: given_titles.get(label, label.partition(":")[0]) for label in labels}
    # The name "label" is taken, since predictions hold the class under that key.
    uses = Counter([*names.values(), "label"])
    return {label: name if uses[name] == 1 else label for label, name in names.items()}


def choose(
    specs: Detectors,
    given: Mapping[str, Any] | None = None,
    published: Mapping[str, Mapping[str, Any]] | None = None,
    reference: str | None = None,
    winners: Mapping[str, str] | None = None,
    seed: int = 0,
) -> DetectorChoice:
    """Build the OOD detectors that the user asked for.

    Args:
        specs: The detectors to build, such as `himplos:p=50`, or `paper` for those of the HIMPLoS
            paper. A list of values, as in `himplos:p=[30,60]`, builds one detector per value.
        given: The user's settings for each detector, such as `{"himplos": {"p": 50}}`. Settings in
            `specs` override them.
        published: Default settings from the literature, in the same form as `given`.
        reference: The name of the detector that serves as the baseline in comparisons.
        winners: The best settings from an earlier grid search. For example,
            `{"himplos:p=[30,60]": "himplos:p=30"}` builds only the detector with p=30 for that
            entry of `specs`, and labels it `himplos`.
        seed: The random seed of the detectors.
    """
    specs = [specs] if isinstance(specs, str) else specs
    own = {_untitled(spec): specs[spec] for spec in specs} if isinstance(specs, Mapping) else {}
    named = {_untitled(spec): spec.removesuffix(_untitled(spec))[:-1] for spec in specs}
    labels = expand(named)
    if not labels:
        raise InputError("The list of detectors is empty.")
    for label, settings in chain((given or {}).items(), own.items()):
        if not isinstance(settings, Mapping):
            example = option(f"settings.{label}.p", 50)
            raise InputError(f"The settings of {label} must be a mapping, as in {example}.")
        # This validates the settings, even those of a detector that will not run.
        _grid_points(label, settings)

    detectors: dict[str, Detector] = {}
    titles, grids, tuned, aliases = {}, {}, {}, dict[str, str]()
    for label in labels:
        name, settings = label.partition(":")[0], {}
        for layer in (published or {}, given or {}, own):
            settings |= {**layer.get(name, {}), **layer.get(label, {})}
        plain, points = _grid_points(label, settings, seed)
        if winners and label in winners:
            is_free = plain not in {*labels, *detectors} - {label}
            shown = plain if is_free else winners[label]
            points, tuned[shown] = {shown: points[winners[label]]}, winners[label]
        elif label not in points:
            grids[label] = list(points)
        detectors |= points
        for point in points:
            title = named.get(label)
            titles[point] = title if title and len(points) == 1 else default_title(point, title)
            aliases = dict.fromkeys([named.get(label, ""), plain, label], point) | aliases
    aliases |= {label: label for label in detectors}
    optional = frozenset(labels) - {*named, reference}
    reference = reference or ("himplos" if "himplos" in aliases else labels[0])
    if reference not in aliases:
        raise unknown("reference among this run's detectors,", reference, detectors)
    return DetectorChoice(detectors, optional, aliases[reference], titles, grids, tuned)


def expand(specs: Iterable[str]) -> list[str]:
    """Expand the shorthands `paper` and `all` in a list of detector names, and remove duplicates.

    `paper` stands for the detectors of the HIMPLoS paper, and `all` for every registered one
    except `patches`. Both leave out ODIN and RankFeat, which need extra passes through the model.
    """
    others = (name for name in DETECTORS if name != "patches")
    groups = {"paper": PAPER, "all": (*PAPER, *LATER, *others)}
    labels = []
    for spec in specs:
        if spec in groups:
            labels += [name for name in groups[spec] if name not in _ONLY_WHEN_NAMED]
        else:
            labels.append(spec)
    return list(dict.fromkeys(labels))


def settings_in(label: str) -> dict[str, Any]:
    """Parse the settings of a label such as `himplos:p=50` into a dict of strings.

    A value such as `[30,60]` becomes a list of strings.
    """
    parts = re.split(
        r",(?![^\[]*\])", re.sub(r"\s*([][,=])\s*", r"\1", label.partition(":")[2].strip())
    )
    pairs = [part.partition("=") for part in parts if part]
    if not all(equals for _, equals, _ in pairs):
        raise InputError(f"Write '{label}' as NAME:SETTING=VALUE,... as in himplos:p=50,clip=1.")
    keys = [key for key, _, _ in pairs]
    if len(set(keys)) < len(keys):
        repeated = max(keys, key=keys.count)
        raise InputError(f"'{label}' sets {repeated} twice. For a grid, write {repeated}=[A,B].")
    return {
        key: text.strip("[]").split(",") if text.startswith("[") else text for key, _, text in pairs
    }


def label_of(name: str, settings: Mapping[str, Any]) -> str:
    pairs = ",".join(f"{key}={value}" for key, value in settings.items())
    return f"{name}:{pairs}" if pairs else name


def default_title(label: str, given: str | None = None) -> str:
    name, _, settings = label.partition(":")
    title = given or TITLES.get(name, name)
    return f"{title} ({settings.replace(',', ', ')})" if settings else title


def _untitled(spec: str) -> str:
    return re.sub(r"^[^:]*=", "", spec)


def _grid_points(
    label: str, settings: Mapping[str, Any], seed: int = 0
) -> tuple[str, dict[str, Detector]]:
    """Build one detector for each point of a grid of settings, such as `p=[30,60]`.

    Return two values: the label with the grid's settings removed, and the detectors by label. For
    `himplos:p=[30,60]`, the result is:

        "himplos", {"himplos:p=30": detector, "himplos:p=60": detector}

    If every setting has a single value, one detector is built.
    """
    name, in_label = label.partition(":")[0], settings_in(label)
    settings = {**settings, **in_label}
    lists = {
        key: values
        for key, values in settings.items()
        if isinstance(values, list | tuple) and not takes_a_list(name, key)
    }
    if not lists:
        return label, {label: create(name, settings, seed)}
    if not 0 < math.prod(map(len, lists.values())) <= limits.GRID_POINTS:
        raise InputError(f"The grid of {label} must have 1 to {limits.GRID_POINTS:,} points.")
    fixed = {key: value for key, value in in_label.items() if key not in lists}
    points = [dict(zip(lists, values, strict=True)) for values in product(*lists.values())]
    return label_of(name, fixed), {
        label_of(name, fixed | point): create(name, settings | point, seed) for point in points
    }
