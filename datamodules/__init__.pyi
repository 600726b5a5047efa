from .images import CIFARDataModule as CIFARDataModule, ImageDataModule as ImageDataModule
from .ood import OODDataModule as OODDataModule
