"""Loading a stream's state without changing the network that it shares."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from .._utils.messages import warn
from .._utils.torch_internals import tree_leaves


def network_for(model: Any, state_dict: Mapping[str, Any], prefix: str) -> Any:
    """The network to load the state under ``prefix`` into: a copy, if that would change it."""
    if not isinstance(model, nn.Module):
        return model
    own = model.state_dict()
    stored = {key: state_dict[prefix + key] for key in own if prefix + key in state_dict}
    if all(_same(own[key], value) for key, value in stored.items()):
        return model
    for key, value in stored.items():
        mine = own[key]
        if isinstance(mine, Tensor) and _has_values(mine) and mine.shape != value.shape:
            raise RuntimeError(
                f"The state dict does not fit: {prefix}{key} is of another shape. Load a stream's "
                "state dict, into a stream with the same model."
            )
    warn(
        "The stream's state holds other weights than the network that it shares. That network is "
        "left as it is, and the stream now runs its own copy, with the stored weights and their "
        "calibration. After retraining, start a new stream with uq.stream(); after a restart, load "
        "the network's weights first."
    )
    return copy.deepcopy(model)


def _has_values(tensor: Tensor) -> bool:
    return not (nn.parameter.is_lazy(tensor) or tensor.is_meta)


def _same(own: Any, stored: Any) -> bool:
    """Quantized layers and extra state nest their tensors. Only tensors count as weights."""
    first, second = ([x for x in tree_leaves(y) if isinstance(x, Tensor)] for y in (own, stored))
    return len(first) == len(second) and all(map(_same_tensor, first, second))


def _same_tensor(own: Tensor, stored: Tensor) -> bool:
    if not _has_values(own) or own.shape != stored.shape:
        return False
    plain = (
        x.dequantize() if x.is_quantized or type(x) is not Tensor else x for x in (own, stored)
    )
    own, stored = (x.to_dense() for x in plain)
    return bool(own.isclose(stored.to(own), 0, 0, equal_nan=True).all())
