from .callback import OODCallback as OODCallback
from .classifier import ClassifierModule as ClassifierModule
from .ood import OODModule as OODModule
