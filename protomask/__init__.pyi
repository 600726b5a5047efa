from .data.preprocessing.transform import Transform as Transform
from .detectors.base import Detector as Detector, register as register
from .detectors.fitting.statistics import Statistics as Statistics
from .detectors.model_access import ModelAccess as ModelAccess
from .errors import InputError as InputError, ProtomaskWarning as ProtomaskWarning
from .evaluation.metrics import OODMetrics as OODMetrics, ood_metrics as ood_metrics
from .evaluation.results import Results as Results
from .guard.check_results import Check as Check
from .guard.guard import Guard as Guard
from .guard.judge import Verdict as Verdict
from .guard.monitor import Monitor as Monitor
from .guard.novelty import Novelty as Novelty
from .jobs.embed import embed as embed
from .jobs.evaluate import evaluate as evaluate
from .jobs.fit import fit as fit
from .jobs.learn import learn as learn
from .jobs.load import load as load
from .models.extraction.features import Features as Features

__version__: str
