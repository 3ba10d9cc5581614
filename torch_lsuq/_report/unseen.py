"""The probabilities that labelled rows would get if no part of the correction had seen them."""

import torch
from torch import Tensor

from .._engine.correction import Correction
from .._stats.sample import Sample
from .._utils.tensors import row_chunks
from ..calibration import HistogramBinning
from .labelled import folds_of
from .outcomes import left_out_of_scaling


def unseen_probs(correction: Correction) -> tuple[Tensor, Tensor, Tensor | None]:
    """With labels and groups, on the CPU: of the target's labelled rows, or else the source's."""
    calibrator, labelled = correction.calibrator, correction.labelled.sample
    rows = labelled or correction.source.sample
    assert rows is not None
    assert rows.labels is not None
    logits, labels, groups = rows.logits, rows.labels, rows.groups
    if labelled is None and calibrator is correction.scaling:
        logits = left_out_of_scaling(correction, rows).logits
    probs = torch.cat([correction.probs(logits[chunk]) for chunk in row_chunks(logits)]).cpu()
    kept, counted = torch.ones(len(probs), dtype=torch.bool), correction.source.calibrates
    if calibrator is not None and labelled is not None:
        twin = calibrator.fork()
        for held, refit in folds_of(correction, rows):
            twin.take_refit(refit)
            probs[held.cpu()] = twin(logits[held]).cpu()
    elif isinstance(calibrator, HistogramBinning):
        part = Sample(logits[counted], labels[counted], None if groups is None else groups[counted])
        probs[counted.cpu()] = calibrator.left_out(part).cpu().to(probs)
    elif calibrator is not None and calibrator.needs_parts_apart and not counted.all():
        kept = ~counted.cpu()
    return probs[kept], labels.cpu()[kept], None if groups is None else groups.cpu()[kept]
