"""One function a study of `protomask study`."""

from protomask.evaluation.studies.figures import figures
from protomask.evaluation.studies.tables import ablation, compatibility, sweep
from protomask.evaluation.studies.tune import tune

STUDIES = {study.__name__: study for study in (tune, ablation, compatibility, sweep, figures)}
