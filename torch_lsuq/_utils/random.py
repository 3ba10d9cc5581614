"""Private uniform draws, as a hash of the seed and the draw's position.

Unlike a ``torch.Generator``, they are the same on every device and for every batch size, and
they can be compiled.
"""

import hashlib
import os
import random
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

_LOW_BITS = 2**32 - 1

# Turns of the unit interval for each unit of a logit. It is irrational, so that logits on a grid
# (bfloat16) spread too; large enough for a weak model; and small enough to ignore rounding.
_TURNS = 27 * 2**0.5

Key = tuple[int, int]


class Process:
    """What the draws of all predictors in this process share."""

    counting = threading.Lock()
    forked = False  # if so, its siblings began with the same global generator


def _after_fork() -> None:
    Process.counting, Process.forked = threading.Lock(), True


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def make_key(seed: int, purpose: str) -> Key:
    digest = hashlib.sha256(f"{seed} {purpose}".encode()).digest()
    return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:8], "little")


def seed_or_drawn(seed: int | None) -> int:
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed


def _scramble(bits: Any) -> Any:
    # A 32-bit xorshift-multiply mixer. Multipliers below 2**31 cannot overflow an int64.
    bits = (bits >> 16) ^ bits
    for multiplier in (0x21F0AAAD, 0x735A2D97):
        bits *= multiplier
        bits &= _LOW_BITS
        bits ^= bits >> 15
    return bits


def _bits_at(key: Key, positions: Any) -> Any:
    """24 bits for each position, in a tensor, an array or an int."""
    return _scramble(_scramble((positions & _LOW_BITS) ^ key[0]) ^ (positions >> 32) ^ key[1]) >> 8


def uniform_at(key: Key, positions: Tensor) -> Tensor:
    """One float32 in [0, 1) for each int64 position."""
    return _bits_at(key, positions).float() / 2**24


def uniform_on_cpu(key: Key, start: int, rows: int) -> Tensor:
    """``(rows, 1)`` draws of ``uniform_at`` from ``start`` on, without torch's cost an operator."""
    positions = start if rows == 1 else np.arange(start, start + rows, dtype=np.int64)
    draws = np.array(_bits_at(key, positions) / 2**24, dtype=np.float32)
    return torch.from_numpy(draws.reshape(rows, 1))


def rotated_by_row(u: Tensor, logits: Tensor, peak: Tensor | None = None) -> Tensor:
    """``(u + f(row)) mod 1``, so that copies of one generator give other rows other draws.

    For any f, that is uniform and independent of the row, as u is. And for one fixed u it is
    nearly uniform over the rows, because f winds round many times while a set barely changes.
    Unlike a hash, f is continuous: logits that another device rounds otherwise keep their draw.
    """
    peak = logits.amax(dim=1, keepdim=True) if peak is None else peak
    gaps = (peak - logits[:, :4].clamp_min(-100)).sum(dim=1, keepdim=True)  # masks would swamp it
    return gaps.abs_().mul_(_TURNS).frac_().nan_to_num_(0).add_(u).frac_()


def permutations_from(u: Tensor, size: int) -> Tensor:
    """A pseudo-random permutation for each ``(N, 1)`` draw, so that one draw a row is enough."""
    columns = torch.arange(size, device=u.device)
    return _scramble(_scramble((u * 2**24).long()) ^ columns).argsort(dim=1)


class Draws:
    """Successive draws for one purpose."""

    def __init__(self, seed: int, purpose: str) -> None:
        self.key, self.position = make_key(seed, purpose), 0

    def positions(self, rows: Tensor) -> Tensor:
        self.position += len(rows)
        return torch.arange(self.position - len(rows), self.position, device=rows.device)

    def draw(self, rows: Tensor) -> Tensor:
        return uniform_at(self.key, self.positions(rows))


@contextmanager
def preserved_generators(device: torch.device | None = None) -> Iterator[None]:
    """Leave the global generators of torch, NumPy and Python as they were."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    devices = [] if device is None or device.type == "cpu" else [device]
    try:
        with torch.random.fork_rng(devices, device_type=devices[0].type if devices else "cpu"):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
