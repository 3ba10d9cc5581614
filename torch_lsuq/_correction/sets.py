"""Builds the predictors that the options describe."""

from ..conformal import ConformalPredictor
from ..conformal._labelled import LabelledPredictor
from ..conformal._methods import METHODS
from .options import Options


def make_predictor(options: Options) -> ConformalPredictor:
    return _built(ConformalPredictor, options, options.method)


def make_labelled_predictor(options: Options) -> ConformalPredictor:
    """Target rows need no weights, but a promise for each class is kept."""
    method = options.method if METHODS[options.method].per_class_alpha else "weighted"
    return _built(LabelledPredictor, options, method)


def _built(kind: type[ConformalPredictor], options: Options, method: str) -> ConformalPredictor:
    predictor = kind(
        options.alpha,
        method=method,
        score=options.score,
        randomized=options.randomized,
        include_top=options.include_top,
        tie_break=options.tie_break,
        seed=options.seed,
    )
    predictor.confidence = options.confidence
    return predictor
