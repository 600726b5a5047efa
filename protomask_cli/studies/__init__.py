"""One function a study of `protomask study`."""

from protomask_cli.studies.figures import figures
from protomask_cli.studies.tables import ablation, compatibility, sweep
from protomask_cli.studies.tune import tune

STUDIES = {study.__name__: study for study in (tune, ablation, compatibility, sweep, figures)}
