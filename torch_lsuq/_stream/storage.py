"""A stream's record, which files and pickles hold. It never has the network."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._engine import Correction, FilePath, pickled, read_record, unpickled, write_atomically
from .._parts import FORMAT_VERSION, check_format
from .._utils.tensors import cpu_by_default
from .follower import Follower

_KIND = "torch_lsuq stream"


def save(follower: Follower, path: FilePath) -> None:
    record = {"kind": _KIND, "format_version": FORMAT_VERSION, "state": _on_cpu(follower)}
    write_atomically(path, partial(torch.save, record))


def resumed(correction: Correction, path: FilePath) -> Follower:
    record = read_record(path, "a stream's save()")
    if not isinstance(record, dict) or record.get("kind") != _KIND:
        raise ValueError(
            f"{path} is not a file from a stream's save(). Open a wrapper's file with "
            "LabelShiftUQ.load(), and a stream's state dict with load_state_dict()."
        )
    check_format(record.get("format_version"), str(path))
    follower = Follower(correction)
    try:
        follower.load_state_dict(record["state"])
    except (KeyError, RuntimeError) as error:
        raise ValueError(f"{path} is incomplete or was edited. Start a new stream.") from error
    if not _same_source(correction, follower.correction):
        raise ValueError(
            f"{path} is from a stream of another calibration. Resume it from the wrapper that it "
            "came from, which LabelShiftUQ.load() restores; or start anew, without resume."
        )
    return follower.to(correction.device)


def pickled_follower(follower: Follower) -> dict[str, Any]:
    return pickled(follower.correction) | {"stream": _on_cpu(follower, without="correction.")}


@cpu_by_default
def unpickled_follower(record: dict[str, Any]) -> Follower:
    correction = unpickled(record)
    follower = Follower(correction)
    follower.load_state_dict(correction.state_dict(prefix="correction.") | record["stream"])
    return follower.to(correction.device).train(correction.training)


def _on_cpu(follower: Follower, without: str | tuple[()] = ()) -> dict[str, Tensor]:
    state = follower.state_dict().items()
    return {key: x.to("cpu", copy=True) for key, x in state if not key.startswith(without)}


def _same_source(one: Correction, other: Correction) -> bool:
    """Whether the kept source rows agree, in any order and up to rounding."""
    ours, theirs = one.source.sample, other.source.sample
    if ours is None or theirs is None or ours.logits.shape != theirs.logits.shape:
        return False
    first, second = (x.logits.cpu().softmax(dim=1).sort(dim=0).values for x in (ours, theirs))
    same_labels = one.source.class_rows.cpu().equal(other.source.class_rows.cpu())
    return same_labels and torch.allclose(first.float(), second.float(), atol=1e-3)
