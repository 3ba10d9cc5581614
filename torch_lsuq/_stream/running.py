"""The base of the parts that change at every batch."""

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._utils.torch_internals import own_buffers


class Running(Fitted):
    """Buffers are still replaced and never written, so a state dict stays as it was taken."""

    def _advance(self, **tensors: Tensor) -> None:
        """As ``_store`` for fresh tensors on the right device, which need no copy."""
        own_buffers(self).update(tensors)


def pushed(queue: Tensor, new: Tensor) -> Tensor:
    """A queue of the same length that ends with ``new``."""
    return torch.cat([queue[len(new) :], new[-len(queue) :]])
