from .callback import OODCallback as OODCallback
from .classifier import ClassifierModule as ClassifierModule
from .ood import OODModule as OODModule
from .training.train import train as train
