"""The F distribution's tail. torch lacks it, and a plain ``adapt`` is not to load SciPy."""

import torch
from torch import Tensor

_MOST_TERMS = 2000


def f_tail(ratio: Tensor, above: float, below: Tensor) -> Tensor:
    """The chance that ``F(above, below)`` exceeds ``ratio``, in float64."""
    scaled = above * ratio.double().clamp(0, 1e300)
    a, b = torch.broadcast_tensors(below.double() / 2, torch.full_like(scaled, above / 2))
    x, rest = below / (below + scaled), scaled / (below + scaled)
    # The fraction converges quickly on one side of the mean; the other side is its mirror image.
    mirrored = x > (a + 1) / (a + b + 2)
    a, b = a.where(~mirrored, b), b.where(~mirrored, a)
    x, rest = x.where(~mirrored, rest), rest.where(~mirrored, x)
    log_front = a * x.log() + b * rest.log() + (a + b).lgamma() - a.lgamma() - b.lgamma()
    share = log_front.exp() / (a * _continued_fraction(a, b, x))
    return share.where(~mirrored, 1 - share)


def _continued_fraction(a: Tensor, b: Tensor, x: Tensor) -> Tensor:
    """The incomplete beta function's (DLMF 8.17.22), summed from the front by Lentz's method."""
    value, upper, lower = torch.ones_like(x), torch.ones_like(x), torch.zeros_like(x)
    for step in range(1, _MOST_TERMS):
        m = step // 2
        term = -(a + m) * (a + b + m) if step % 2 else m * (b - m)
        term = term * x / ((a + step - 1) * (a + step))
        upper, lower = 1 + term / upper, 1 / (1 + term * lower)
        value = value * upper * lower
        if step % 2 and not ((upper * lower - 1).abs() > 1e-10).any():
            break
    return value
