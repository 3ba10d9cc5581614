"""All that the callback needs of a wrapper beyond its public members.

No other file of the callback knows how a calibration is held, fitted, stored or scored.
"""

from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor

from .._data.distributed import Ranks
from .._data.layouts import Rows
from .._data.reader import Reader
from .._engine.limits import require
from .._engine.options import ADDED_DEFAULTS, fit_options
from .._engine.session import Prediction, Session, predict_rows
from .._engine.storage import check_payload, payload_of
from .._parts.fitted import all_or_nothing
from .._report.evaluation import Evaluation
from .._wrapper import LabelShiftUQ, session_of

check_record = check_payload


def options_of(uq: LabelShiftUQ) -> dict[str, Any]:
    """As plain values. An option that a later release added is left out at its default."""
    return session_of(uq).correction.options.plain()


def fit_options_of(uq: LabelShiftUQ) -> dict[str, Any]:
    """Those that a calibration depends on."""
    return fit_options(options_of(uq))


def default_options() -> dict[str, Any]:
    return ADDED_DEFAULTS | fit_options_of(LabelShiftUQ())


def num_classes(uq: LabelShiftUQ) -> int:
    """0 before calibration."""
    return session_of(uq).correction.num_classes


def has_target(uq: LabelShiftUQ) -> bool:
    return bool(num_classes(uq)) and session_of(uq).correction.posterior.origin.shifted


def parts_of(uq: LabelShiftUQ) -> list[Any]:
    """While these are the same objects, nothing has changed: fitting replaces buffers."""
    return [uq.model, *session_of(uq).correction.buffers()]


def record_of(uq: LabelShiftUQ) -> dict[str, Any]:
    """What ``uq.save`` writes."""
    return payload_of(session_of(uq).correction)


def restore(uq: LabelShiftUQ, record: dict[str, Any]) -> None:
    """Load a record in place. Its class names last as long as its calibration does."""
    correction = session_of(uq).correction
    with all_or_nothing(correction):
        correction.load_state_dict(record["state"])
        correction.options.check_names(correction.num_classes)
    if (names := record["options"]["class_names"]) and not correction.options.class_names:
        correction.notes = correction.notes | {"seen": correction.seen | {"names": list(names)}}


def note_network(uq: LabelShiftUQ, name: str) -> None:
    """So that ``load`` finds the same submodule or method."""
    correction = session_of(uq).correction
    correction.notes = correction.notes | {"network": name}


def check_takes_labelled(uq: LabelShiftUQ) -> None:
    require(session_of(uq).correction, "labelled", num_classes=2)


def clear(uq: LabelShiftUQ) -> None:
    correction = session_of(uq).correction
    correction.clear(correction.device)


def move(uq: LabelShiftUQ, device: torch.device) -> None:
    """Move the calibration, but not the network."""
    session_of(uq).correction.to(device)


def kept_on_failure(uq: LabelShiftUQ) -> AbstractContextManager[None]:
    return all_or_nothing(session_of(uq).correction)


def reader_of(uq: LabelShiftUQ) -> Reader:
    return session_of(uq).reader


def session_with(uq: LabelShiftUQ, reader: Reader, ranks: Ranks) -> Session:
    """Its ``calibrate`` and ``adapt`` are the wrapper's, with the trainer's reader and ranks."""
    return Session(session_of(uq).correction, reader, ranks)


def evaluations(wrappers: list[LabelShiftUQ], ranks: Ranks) -> list[Evaluation]:
    """One for each wrapper, with the draws that its ``evaluate`` would use."""
    stream = session_with(wrappers[0], reader_of(wrappers[0]), ranks).streams()
    return [Evaluation(session_of(uq).correction, stream("predict")) for uq in wrappers]


def predict(uq: LabelShiftUQ, rows: Rows, u: Tensor | None) -> Prediction:
    return predict_rows(session_of(uq).correction, rows, u)
