"""``reuse_outputs=True``: scoring the logits that ``test_step`` returns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from .._data.layouts import Rows
from .._data.models import module_of
from .._data.reader import Reader
from ._running import copied

_ROUNDING = 0.01  # relative; bfloat16 rounds by up to 0.004
_LEAST_LOGIT = -30  # below the top one. Lower ones weigh nothing, and may be masks such as -1e9


def answering(reader: Reader, outputs: Any) -> Reader:
    """A reader that finds labels and masks as ``reader`` does, but takes a step's logits."""
    logits = outputs.get("logits") if isinstance(outputs, Mapping) else outputs
    if not isinstance(logits, Tensor):
        found = (
            f"the keys {list(outputs)}" if isinstance(outputs, Mapping) else type(outputs).__name__
        )
        raise _false_claim(f"it returned no such tensor; got {found}")

    def network(*args: Any, **kwargs: Any) -> Tensor:
        return logits.detach()

    # The reader goes by the network's parameter names, device and dtype.
    model = reader.model
    forward = model.forward if isinstance(model, nn.Module) else model
    vars(network).update(__wrapped__=forward, __self__=module_of(model))
    return replace(reader, model=network)


def verified(reader: Reader, outputs: Any, batch: Any, own: Rows) -> Reader:
    """The reader with which a step's outputs give the callback's ``own`` rows, or an error.

    The step may return the logits, or what ``output_fn`` makes them from.
    """
    plain = replace(reader, reading=replace(reader.reading, output_fn=None))
    problems = []
    for candidate in [plain, reader] if reader.reading.output_fn else [reader]:
        given = answering(candidate, outputs)
        try:
            rows = given.read(copied(batch), own.logits.shape[1], labelled=True)
        except Exception as error:
            problems.append(f"what it returned cannot be read as the batch's logits ({error})")
            continue
        if rows.logits.shape == own.logits.shape:
            theirs, ours = (_below_top(x.logits.to(own.logits.device), own) for x in (rows, own))
            if (theirs - ours).abs().mean() <= _ROUNDING * ours.abs().mean():
                return candidate
        problems.append(
            "on the first batch they differ from those of the calibrated network, as they do with "
            "other preprocessing, other weights, averaged views or a softmax"
        )
    raise _false_claim(problems[0])


def _below_top(logits: Tensor, own: Rows) -> Tensor:
    """What a softmax depends on, so that log-probabilities pass too; of the rows that count."""
    logits = (logits if own.counts is None else logits[own.counts]).float()
    return (logits - logits.amax(dim=1, keepdim=True)).clamp_min(_LEAST_LOGIT).nan_to_num()


def _false_claim(problem: str) -> ValueError:
    return ValueError(
        f"reuse_outputs=True says that test_step returns the network's logits, but {problem}. "
        "Return them unchanged, as a tensor or in a dict under 'logits'; or leave reuse_outputs "
        "out, and LabelShiftCallback runs the network itself."
    )
