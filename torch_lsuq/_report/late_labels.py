"""A stream's forecast from its latest labelled rows, which assumes nothing of the shift."""

import numpy as np
import torch
from torch import Tensor

from .._engine.correction import Correction
from .._stats.intervals import as_floats
from .._stats.sample import Sample
from .classwise import sampled_classwise
from .figures import Estimate, Record
from .forecast import Forecast, assembled
from .labelled import labelled_figures
from .outcomes import Predict, outcomes
from .verdicts import Footing


def forecast_from_late_labels(
    correction: Correction,
    rows: Sample,
    foretold: Tensor,
    predict: Predict,
    mix: Tensor,
    level: float,
    basis: str,
    footing: Footing,
) -> Forecast:
    """``predict`` gives the sets. ``foretold`` are the rows' out-of-sample probabilities."""
    assert rows.labels is not None
    conformal, size = correction.conformal, correction.num_classes
    with torch.no_grad():
        for_sets = outcomes(predict, rows, conformal.scorer.uses_draws)
    errors = as_floats(foretold).copy()
    for_sets = for_sets._replace(predicted=errors.argmax(axis=1), probs=errors.astype(np.float32))
    errors[np.arange(len(errors)), for_sets.labels] -= 1
    for_probs = for_sets._replace(brier=np.square(errors).sum(1).clip(0, 2))
    always = np.isposinf(as_floats(conformal.thresholds))
    figures = labelled_figures(Record(for_probs, for_probs, always, np.zeros(size)), level)
    _, low, high = figures["class_mix"]
    mix = mix.cpu().to(low)
    figures["class_mix"] = Estimate(mix, low.minimum(mix), high.maximum(mix))
    note = "The figures hold if those rows were chosen at random, and little has changed since."
    deferred = sampled_classwise(for_probs, mix, level)
    return assembled(
        correction, {**figures, **deferred}, level, basis, [note], footing, streaming=True
    )
