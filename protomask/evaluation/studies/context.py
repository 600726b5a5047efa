"""The model, datasets and output folder that a study of the HIMPLoS paper works with."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure

from protomask.data.image_set import ImageSet
from protomask.data.sets import Sets
from protomask.detectors.specs import DetectorChoice
from protomask.engine.backbone import Backbone
from protomask.engine.scorer import Scorer
from protomask.evaluation.comparison import results_of, warn_if_misleading
from protomask.evaluation.outputs import NUMBERS, save_numbers
from protomask.evaluation.results import Results
from protomask.files import atomic
from protomask.log import log
from protomask.outputs.drawings import write_drawing
from protomask.outputs.folders import replacing
from protomask.outputs.unlisted import STUDY_PLOTS
from protomask.reports.plots import drawn

#: Every file and folder that a study may write when it compares detectors.
OUTPUTS = (*NUMBERS, *(name + suffix for name in STUDY_PLOTS for suffix in (".png", ".pdf")))


@dataclass(frozen=True)
class Context:
    backbone: Backbone
    sets: Sets
    #: The output folder. In a distributed run, it is None on all but the main process.
    folder: Path | None
    #: A function that builds detectors from their labels, with the user's and the published
    #: settings.
    choose: Callable[[Sequence[str]], DetectorChoice]
    #: The labels of further detectors to add to each table.
    more: Sequence[str] = ()
    bootstrap: int = 0
    seed: int = 0

    def run(
        self, labels: Sequence[str], tests: Mapping[str, ImageSet], keep_features: bool = False
    ) -> Scorer:
        choice = self.choose(labels)
        scorer = Scorer(self.backbone, choice.detectors, choice.optional, keep_features)
        return scorer.run(Sets(self.sets.train, dict(tests)))

    def compare(
        self, titles: Mapping[str, str], keep_features: bool = False
    ) -> tuple[Scorer, Results] | None:
        """Evaluate some detectors for a study, and save and log their table of results.

        `titles` maps the label of each detector to run, such as `himplos:p=0`, to its title in the
        table. Return `(scorer, results)`. In a distributed run, only the main process gets this
        pair, and the other processes get None.
        """
        scorer = self.run([*titles, *self.more], self.sets.tests, keep_features)
        if self.folder is None:
            return None
        titles = self.choose([*titles, *self.more]).titles | dict(titles)
        reference = "himplos" if "himplos" in titles else None
        results = results_of(scorer, self.sets, self.bootstrap, self.seed, titles, reference)
        warn_if_misleading(scorer, results)
        with replacing(self.folder, OUTPUTS) as staging:
            save_numbers(staging, results, scorer, self.sets)
        table = results.table
        log(table.text(f"\n{self.folder.name}: {table.legend}, in %", styled=True))
        return scorer, results

    def save_plot(self, name: str, figure: Figure) -> None:
        """Save the figure in the study's folder as PDF and PNG. `name` must be in `STUDY_PLOTS`."""
        assert self.folder is not None and name in STUDY_PLOTS
        with replacing(self.folder) as staging:
            with atomic(staging / f"{name}.pdf") as pdf:
                (image,) = drawn([(name, figure)], pdf).values()
            write_drawing(staging / f"{name}.png", image)
