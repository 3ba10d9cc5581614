"""An ordinary Lightning classifier. It knows nothing of torch_lsuq."""

import lightning
import torch
from torch.nn.functional import cross_entropy


class Classifier(lightning.LightningModule):
    def __init__(self, network, learning_rate=3e-3):
        super().__init__()
        self.network, self.learning_rate = network, learning_rate

    def forward(self, images):
        return self.network(images)

    def training_step(self, batch):
        images, labels = batch
        return cross_entropy(self(images), labels)

    def test_step(self, batch):
        images, labels = batch
        self.log("test_loss", cross_entropy(self(images), labels))

    def configure_optimizers(self):
        optimizer = torch.optim.AdamW(self.parameters())
        steps = self.trainer.estimated_stepping_batches
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, self.learning_rate, steps)
        return [optimizer], [{"scheduler": schedule, "interval": "step"}]
