"""Softmax over the rows of a matrix, stored class by class where a CPU gains by that."""

from torch import Tensor

from .tensors import may_branch_on_values

FEW_CLASSES = 32  # a CPU vectorises along the last dimension, which fewer would not fill


def is_narrow(logits: Tensor) -> bool:
    return may_branch_on_values(logits) and logits.shape[1] < FEW_CLASSES


def contiguous(matrix: Tensor) -> Tensor:
    # The third dimension avoids torch's special copy for matrices, which is slow for narrow ones.
    return matrix if matrix.is_contiguous() else matrix.unsqueeze(0).contiguous().squeeze_(0)


def probabilities(logits: Tensor) -> Tensor:
    return contiguous(logits.T).softmax(dim=0).T if is_narrow(logits) else logits.softmax(dim=1)


def log_probabilities(logits: Tensor) -> Tensor:
    if is_narrow(logits):
        return contiguous(logits.T).log_softmax(dim=0).T
    return logits.log_softmax(dim=1)
