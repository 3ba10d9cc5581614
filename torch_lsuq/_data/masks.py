"""Which rows or positions of a batch its masks leave. Nothing here waits for the device.

A mask is used if its name and shape leave one meaning. Any other is handed on with the rows, and
a guard speaks up if it still tells counted rows apart.
"""

import re
from collections.abc import Iterator, Mapping
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from .._utils.arrays import as_tensor, is_array, is_table
from .batches import Parts, is_sequence
from .layouts import Rows
from .models import parameter_names

LOSS_MASK = "loss_mask"  # in any layout, 1 where a row counts
_ONE_IS_REAL = ("decoder_attention_mask", "attention_mask", "pixel_mask", "valid_mask")
_ONE_IS_PADDING = ("tgt_key_padding_mask", "src_key_padding_mask", "key_padding_mask")
_KNOWN = (*_ONE_IS_REAL, *_ONE_IS_PADDING, LOSS_MASK)
_MASK = re.compile(r"(.*_)?masks?|(is_)?pad(ding)?|(.*_)?(lengths?|lens)|seq_len")
_OFTEN_PADDING = re.compile(r"((input|token|word|seq|attn|pad|padding)_)?masks?|(is_)?pad(ding)?")
_NEVER_PADDING = re.compile(r".*(causal|head|global_attention|tgt|memory)_mask")


def is_mask_name(name: Any) -> bool:
    return isinstance(name, str) and _MASK.fullmatch(name) is not None


def with_masks(rows: Rows, model: Any, batch: Any, given: Parts) -> Rows:
    """Mark what the masks among the model's inputs, or elsewhere in the batch, leave out."""
    if not len(rows.logits):
        return rows
    holders = [x for x in (given.kwargs, *given.args[:1], batch) if not _is_plain(x)]
    if given.args[1:]:
        holders.insert(0, dict(zip(parameter_names(model), given.args, strict=False)))
    found: dict[str, Any] = {}
    for holder in holders:
        found = dict(_named(holder)) | found
        if not rows.positions and (seeds := _seed_nodes(holder, rows.logits)) is not None:
            rows = rows.only(seeds)
    if any(name.startswith("decoder_") for name in found):
        found.pop("attention_mask", None)  # it is the encoder's
    if "tgt_key_padding_mask" in found:
        found.pop("src_key_padding_mask", None)
    for name, value in found.items():
        wanted = is_mask_name(name) and not _NEVER_PADDING.fullmatch(name)
        if wanted and value is not given.labels and (mask := _numbers(value)) is not None:
            rows = with_mask(rows, name, mask)
    if rows.positions and is_sequence(batch) and not hasattr(batch, "_fields"):
        for place, value in enumerate(batch[2:], start=2):
            if value is not given.labels and (mask := _numbers(value)) is not None:
                flat = _one_a_row(mask, rows)
                rows = rows if flat is None else _doubted(rows, f"batch[{place}]", flat)
    settled = _numbers(found[LOSS_MASK]) if LOSS_MASK in found else None
    if settled is not None and _one_a_row(settled, rows) is not None:
        return rows._replace(unused=())  # the user has said what counts
    return rows


def with_mask(rows: Rows, name: str, mask: Tensor) -> Rows:
    """Use one mask, or else note it among the rows' unused ones."""
    if name.endswith("attention_mask") and mask.ndim > 2 and rows.layout == "tokens":
        square = mask.shape[-2:] == rows.positions[1:] * 2
        mask = mask.diagonal(dim1=-2, dim2=-1) if square else mask  # a real token sees itself
    if (flat := _one_a_row(mask, rows)) is None:
        return _of_another_shape(rows, name, mask)
    if name == LOSS_MASK:
        return rows.only(flat != 0)
    if not rows.positions:
        return _doubted(rows, name, flat) if "mask" in name else rows
    marked = _marked(flat, rows)
    if name in _ONE_IS_PADDING:  # torch's are true, or -inf, at the padding
        return _padded(rows, flat == 0)
    if name in _ONE_IS_REAL:
        return _padded(rows, marked)
    if rows.layout != "tokens" or not _OFTEN_PADDING.fullmatch(name):
        return _doubted(rows, name, flat)
    # Libraries disagree on these names, so each example must bear the name out: real, then padded.
    real = (flat == 0 if "pad" in name else marked).view(rows.positions)
    plain = real[:, :1].all() & (real[:, 1:] <= real[:, :-1]).all() & is_binary(flat)
    return _doubted(_padded(rows, (real | ~plain).view(-1)), name, flat)


def _marked(flat: Tensor, rows: Rows) -> Tensor:
    """Where a mask is not 0; or where it is, if it is additive: 0, or very negative at padding."""
    if flat.dtype == torch.bool:
        return flat
    additive = (flat <= 0).all()
    if not (flat.is_floating_point() and rows.layout == "tokens"):  # where no text is empty
        additive = additive & (flat < 0).any()
    return (flat != 0) ^ additive


def is_binary(flat: Tensor) -> Tensor:
    """Whether it holds 0 and at most one other value."""
    return ((flat == 0) | (flat == flat.amax())).all() | ((flat == 0) | (flat == flat.amin())).all()


def _padded(rows: Rows, real: Tensor) -> Rows:
    unpadded = real if rows.unpadded is None else real & rows.unpadded
    return rows.only(real)._replace(unpadded=unpadded)


def _doubted(rows: Rows, name: str, flat: Tensor) -> Rows:
    return rows._replace(unused=(*rows.unused, (name, flat)))


def _of_another_shape(rows: Rows, name: str, mask: Tensor) -> Rows:
    """Such as lengths, or the mask of audio samples whose outputs are frames."""
    if not rows.positions or mask.shape[:1] != rows.positions[:1]:
        return rows
    if "mask" not in name and mask.ndim == 1 and rows.layout == "tokens":
        pads = (mask != rows.positions[1]).any()
    elif mask.ndim > 1 and (name in _KNOWN or rows.layout == "tokens"):
        pads = (mask == 0).any() & (mask != 0).any()
    else:
        return rows
    name = f"{name}, whose shape is not that of the outputs' positions"
    return rows._replace(unused=(*rows.unused, (name, pads.to(rows.logits.device))))


def _one_a_row(mask: Tensor, rows: Rows) -> Tensor | None:
    """Flattened, if the shape is that of the rows or positions but for axes of length 1."""
    wanted = rows.positions or rows.logits.shape[:1]
    if not rows.positions and mask.ndim != 1:
        return None
    if [size for size in mask.shape if size != 1] != [size for size in wanted if size != 1]:
        return None
    return mask.reshape(-1).to(rows.logits.device)


def _seed_nodes(graph: Any, logits: Tensor) -> Tensor | None:
    """PyTorch Geometric's samplers put ``batch_size`` seed nodes first, then their neighbours."""
    for nodes in getattr(graph, "node_stores", ()):
        seeds, ids = (getattr(nodes, name, None) for name in ("batch_size", "n_id"))
        if isinstance(seeds, Integral) and ids is not None and len(ids) == len(logits):
            return torch.arange(len(logits), device=logits.device) < int(seeds)
    return None


def _is_plain(value: Any) -> bool:
    return value is None or is_array(value) or (isinstance(value, dict) and not value)


def _named(holder: Any) -> Iterator[tuple[str, Any]]:
    """The items of a dict, a named tuple, a graph or any other object."""
    if isinstance(holder, Mapping):
        yield from ((key, x) for key, x in holder.items() if isinstance(key, str) and x is not None)
        return
    names = [*_KNOWN, *getattr(holder, "_fields", ()), *getattr(holder, "__dict__", ())]
    if hasattr(holder, "node_stores"):
        names += holder.keys()
    yield from ((name, x) for name in names if (x := getattr(holder, name, None)) is not None)


def _numbers(value: Any) -> Tensor | None:
    try:
        return None if is_table(value) else as_tensor(value)
    except (TypeError, ValueError, RuntimeError):  # such as texts, or tensors of several sizes
        return None
