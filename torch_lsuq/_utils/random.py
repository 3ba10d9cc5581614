"""Private uniform draws, as a hash of the seed and the draw's position.

Unlike a ``torch.Generator``, they are the same on every device and for every batch size, and
they can be compiled.
"""

import hashlib
import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

_LOW_BITS = 2**32 - 1

Key = tuple[int, int]


def make_key(seed: int, purpose: str) -> Key:
    digest = hashlib.sha256(f"{seed} {purpose}".encode()).digest()
    return int.from_bytes(digest[:4], "little"), int.from_bytes(digest[4:8], "little")


def seed_or_drawn(seed: int | None) -> int:
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed


def _scramble(bits: Tensor) -> Tensor:
    # A 32-bit xorshift-multiply mixer. Multipliers below 2**31 cannot overflow an int64.
    bits = (bits >> 16).bitwise_xor_(bits).mul_(0x21F0AAAD).bitwise_and_(_LOW_BITS)
    bits = bits.bitwise_xor_(bits >> 15).mul_(0x735A2D97).bitwise_and_(_LOW_BITS)
    return bits.bitwise_xor_(bits >> 15)


def uniform_at(key: Key, positions: Tensor) -> Tensor:
    """One float32 in [0, 1) for each int64 position."""
    bits = _scramble(_scramble((positions & _LOW_BITS) ^ key[0]) ^ (positions >> 32) ^ key[1])
    return (bits >> 8).float() / 2**24


def permutations_from(u: Tensor, size: int) -> Tensor:
    """A pseudo-random permutation for each ``(N, 1)`` draw, so that one draw a row is enough."""
    columns = torch.arange(size, device=u.device)
    return _scramble(_scramble((u * 2**24).long()) ^ columns).argsort(dim=1)


class Stream:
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
