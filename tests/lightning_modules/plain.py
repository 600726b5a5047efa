"""A LightningModule as a user would write it, against which `ClassifierModule` is compared."""

import torch
import torch.nn.functional as F
from lightning import LightningModule
from torch import nn

from tests.lightning_modules.trainers import trainer

LR = 0.05


class Plain(LightningModule):
    def __init__(self, model, loss=F.cross_entropy):
        super().__init__()
        self.model, self.criterion, self.lr = model, loss, LR

    def forward(self, images):
        return self.model(images)

    def step(self, stage, images, labels):
        logits = self(images)
        loss = self.criterion(logits.to(torch.promote_types(logits.dtype, torch.float32)), labels)
        classes = labels.argmax(dim=1) if labels.ndim == 2 else labels
        accuracy = (logits.argmax(dim=1) == classes).float().mean()
        figures = {f"{stage}/loss": loss, f"{stage}/accuracy": accuracy}
        self.log_dict(figures, on_step=False, on_epoch=True, batch_size=len(images))
        return loss

    def training_step(self, batch, batch_idx):
        return self.step("train", *batch)

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.step("val", *batch)

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        self.step("test", *batch)

    def predict_step(self, batch, batch_idx):
        return self(batch[0])

    def configure_optimizers(self):
        trained = [parameter for parameter in self.parameters() if parameter.requires_grad]
        optimizer = torch.optim.SGD(trained, self.lr, momentum=0.9, weight_decay=1e-4)
        return [optimizer], [torch.optim.lr_scheduler.ExponentialLR(optimizer, gamma=1)]


#: The arguments that give a `ClassifierModule` the optimiser of `Plain`.
AS_PLAIN = {"lr": LR, "scheduler": "constant"}


def network():
    """Return a tiny network for 8 x 8 images, with 6 features, BatchNorm and dropout."""
    torch.manual_seed(0)
    layers = [nn.Flatten(), nn.Linear(192, 6), nn.BatchNorm1d(6), nn.Tanh(), nn.Dropout(0.1)]
    return nn.Sequential(*layers, nn.Linear(6, 3))


def fitted(module, *loaders, **options):
    """Fit for two epochs, and return the weights and the last figures."""
    torch.manual_seed(1)
    fitting = trainer(**{"max_epochs": 2} | options)
    fitting.fit(module, *loaders)
    figures = {name: float(value) for name, value in fitting.callback_metrics.items()}
    figures.pop("lr", None)
    return [*module.parameters(), *module.model.buffers()], figures


def assert_same(ours, theirs, **tolerances):
    torch.testing.assert_close(ours, theirs, **{"rtol": 1e-4, "atol": 1e-5} | tolerances)
