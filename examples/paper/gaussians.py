"""The paper's two simulated problems."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal


class Gaussians(NamedTuple):
    """One Gaussian a class, all of one covariance, and the class mix of each domain."""

    means: Tensor
    covariance: Tensor
    source: Tensor
    target: Tensor

    @property
    def weights(self):
        return self.target / self.source

    def draw(self, prior, rows):
        labels = torch.multinomial(prior, rows, replacement=True)
        noise = torch.randn(rows, 2) @ torch.linalg.cholesky(self.covariance).T
        return self.means[labels] + noise, labels

    def bayes_logits(self, points):
        """The source's true log-posterior, up to a constant a row."""
        densities = MultivariateNormal(self.means, self.covariance).log_prob(points[:, None])
        return densities + self.source.log()


THREE = Gaussians(
    means=torch.tensor([[-2.0, 0.0], [2.0, 0.0], [0.0, 2 * 3**0.5]]),
    covariance=4 * torch.eye(2),
    source=torch.tensor([0.1, 0.6, 0.3]),
    target=torch.tensor([0.3, 0.2, 0.5]),
)
TWO = Gaussians(
    means=torch.tensor([[-1.0, 0.0], [1.0, 0.0]]),
    covariance=torch.tensor([[0.75, 0.25], [0.25, 0.75]]),
    source=torch.tensor([0.5, 0.5]),
    target=torch.tensor([0.2, 0.8]),
)
