"""A forecast that rests on a history: each figure as a ratio that sites and target both have."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from .._engine.correction import Correction
from .._engine.history import Judged, SiteEvidence
from .._parts.pages import Estimate
from .._stats.across_sites import Ratio, Tail
from .._utils.tensors import at_most, cpu_by_default
from .figures import Figures, finished

_MOST_CELLS_FOR_CONFUSION = 2**22  # over all sites


@cpu_by_default
def estimate_of(
    evidence: SiteEvidence, figure: Callable[[Judged], Ratio], level: float, most: float = 1
) -> Estimate:
    return finished(*(most * evidence.predict(figure).shares((1 - level) / 2)).numpy())


def of_all_rows(hits: Tensor) -> Ratio:
    return Ratio(hits, torch.ones_like(hits))


def _predicted(rows: Judged) -> Tensor:
    """1 at each row's likeliest class, shared among ties."""
    top = at_most(rows.probs.amax(dim=2, keepdim=True), rows.probs)
    return top.div_(top.sum(dim=2, keepdim=True))


def accuracy(rows: Judged) -> Ratio:
    return of_all_rows((rows.truth * _predicted(rows)).sum(dim=(1, 2)))


def _half_brier(rows: Judged) -> Ratio:
    losses = (rows.probs.square().sum(dim=2, keepdim=True) + 1) / 2 - rows.probs
    return of_all_rows((rows.truth * losses).sum(dim=(1, 2)))


def recall(rows: Judged, given: Tensor) -> Ratio:
    """``given`` marks the classes that each row is given."""
    return Ratio((rows.truth * given).sum(dim=1), rows.truth.sum(dim=1))


def precision(rows: Judged, given: Tensor) -> Ratio:
    return Ratio((rows.truth * given).sum(dim=1), (rows.shares[..., None] * given).sum(dim=1))


def _f1(rows: Judged) -> Ratio:
    (hits, own), (_, flagged) = (x(rows, _predicted(rows)) for x in (recall, precision))
    return Ratio(hits, (own + flagged) / 2)


def _auroc(rows: Judged) -> Ratio:
    """The share of a class's rows that lie above a row of the rest, averaged over the rest."""
    shape = len(rows.probs), -1
    probs, own, rest = (
        x.mT.flatten(0, 1) for x in (rows.probs, rows.truth, rows.shares[..., None] - rows.truth)
    )
    pairs = own.sum(dim=1) * rest.sum(dim=1)
    return Ratio((Tail(probs, own).above(probs) * rest).sum(dim=1).view(shape), pairs.view(shape))


def figures_from_history(correction: Correction, level: float) -> Figures:
    """The costly ones wait to be asked for."""
    evidence, size = SiteEvidence(correction), correction.num_classes
    estimate, sets = partial(estimate_of, evidence, level=level), {}

    def covered(rows: Judged) -> Ratio:
        if rows.on_target not in sets:
            sets[rows.on_target] = evidence.sets(rows)
        return recall(rows, sets[rows.on_target])

    _, low, high = estimate(lambda rows: of_all_rows(rows.truth.sum(dim=1)))
    always = correction.conformal.cutoffs.isposinf().cpu()
    figures: dict[str, Estimate | Callable[[], Estimate]] = {
        "coverage": estimate(lambda rows: of_all_rows(covered(rows).hits.sum(dim=1))),
        "accuracy": estimate(accuracy),
        "brier": estimate(_half_brier, most=2),
        "class_mix": finished(
            *(x.cpu().double().numpy() for x in (correction.posterior.mean, low, high))
        ),
        "class_coverage": Estimate(*(x.masked_fill(always, 1) for x in estimate(covered))),
        "precision": partial(estimate, lambda rows: precision(rows, _predicted(rows))),
        "recall": partial(estimate, lambda rows: recall(rows, _predicted(rows))),
        "f1": partial(estimate, _f1),
        "auroc": partial(estimate, _auroc),
    }
    if len(correction.history.names) * size**2 <= _MOST_CELLS_FOR_CONFUSION:
        figures["confusion"] = partial(estimate, lambda x: of_all_rows(x.truth.mT @ _predicted(x)))
    return figures
