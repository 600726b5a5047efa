"""What every study works with."""

import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from PIL import Image

from lightning_modules.ood import OODModule
from protomask.data.sets import Sets, results_of
from protomask.detectors.specs import expand
from protomask.evaluation.evaluator import Scorer
from protomask.evaluation.outputs import replacing, save_numbers
from protomask.evaluation.results import Results
from protomask.files import write
from protomask.reports.tables import Table

if TYPE_CHECKING:
    from protomask_cli.study import Options


@dataclass(frozen=True)
class Context:
    options: "Options"
    scorer: Scorer
    sets: Sets
    folder: Path

    def compare(
        self, titles: Mapping[str, str], keep_features: bool = False
    ) -> tuple[OODModule, Results] | None:
        """Score the titled detectors, then save and print their table. None on other processes."""
        scorer, sets = self.scorer, replace(self.sets, titles=self.sets.titles | dict(titles))
        more, optional = expand(self.options.detectors)
        detectors = scorer.detectors([*titles, *more])
        module = scorer.score(detectors, sets.train, sets.tests, optional, keep_features)
        if not scorer.trainer.is_global_zero:
            return None
        results = results_of(module, sets, self.options)
        with replacing(
            self.folder, ["samples", *(p.name for p in self.folder.glob("*.png"))]
        ) as staging:
            save_numbers(staging, results, scorer, module, sets)
        Table.of(results.rows, results.title).print(f"{self.folder.name}: FPR95 / AUROC, in %")
        return module, results

    def save_picture(self, name: str, picture: Image.Image) -> None:
        picture.save(buffer := io.BytesIO(), "PNG")
        write(self.folder / f"{name}.png", buffer.getvalue())
