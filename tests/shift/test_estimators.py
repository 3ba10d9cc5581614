from functools import partial

import pytest
import torch

from tests import populations
from torch_lsuq import BBSE, MLLS, RLLS, LabelShiftWarning

KINDS = [BBSE, partial(BBSE, hard=True), RLLS, MLLS]


@pytest.mark.parametrize("kind", KINDS)
def test_estimators_are_consistent_for_a_miscalibrated_model(kind):
    (logits, labels), (target, _) = populations.source(40_000), populations.target(40_000)
    bias = torch.tensor([1.0, 0.0, -2.0])
    weights = kind().fit(3 * logits + bias, labels)(3 * target + bias)
    torch.testing.assert_close(weights, populations.WEIGHTS, rtol=0.05, atol=0)


@pytest.mark.parametrize("hard", [False, True])
def test_bbse_solves_the_papers_system(hard):
    (logits, labels), (target, _) = populations.source(400), populations.target(400)

    def predict(x):
        return torch.eye(3)[x.argmax(dim=1)] if hard else x.softmax(dim=1)

    confusion = predict(logits).T @ torch.eye(3)[labels] / 400
    expected = torch.linalg.solve(confusion, predict(target).mean(dim=0))
    torch.testing.assert_close(BBSE(hard=hard).fit(logits, labels)(target), expected)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore::torch_lsuq.LabelShiftWarning")
def test_weights_are_always_a_class_mix(kind):
    for _ in range(15):
        classes, rows = int(torch.randint(2, 9, ())), int(torch.randint(3, 60, ()))
        logits, labels = torch.randn(rows, classes), torch.randint(classes, (rows,))
        weights = kind().fit(logits, labels)(5 * torch.randn(3, classes))
        assert (weights >= 0).all()
        assert weights[labels].mean() == pytest.approx(1, abs=1e-5)


def test_ill_conditioning_is_explained():
    logits, labels = populations.source()
    logits[:, 2] = -50
    with pytest.warns(LabelShiftWarning, match="ill-conditioned.*never predicted"):
        BBSE(hard=True).fit(logits, labels)(logits)
