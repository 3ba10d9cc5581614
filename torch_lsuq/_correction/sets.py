"""Builds the predictor that the options describe."""

from ..conformal import ConformalPredictor
from .options import Options


def make_predictor(options: Options, method: str | None = None) -> ConformalPredictor:
    predictor = ConformalPredictor(
        options.alpha,
        method=method or options.method,
        score=options.score,
        randomized=options.randomized,
        include_top=options.include_top,
        tie_break=options.tie_break,
        seed=options.seed,
    )
    predictor.confidence = options.confidence
    return predictor
