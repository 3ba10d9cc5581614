"""The closed form against full conformal prediction done the slow way."""

import itertools

import pytest
import torch

from torch_lsuq.conformal._counts import candidate_scores, count_weights


def score(logits, label, other_labels, mix):
    counts = torch.tensor([other_labels.count(k) for k in range(len(mix))])
    probs = logits.softmax(dim=0) * (counts + 1) / (len(other_labels) * mix + 1)
    return float(((probs.sum() - probs[label]) / probs[label]).log())


@pytest.mark.parametrize("classes", [2, 3, 7])
def test_each_row_is_scored_with_the_counts_of_the_others_and_the_candidate(classes):
    logits, labels = 2 * torch.randn(12, classes).double(), torch.randint(classes, (12,))
    mix = torch.rand(classes).double().softmax(dim=0)
    found = candidate_scores(logits + count_weights(labels, mix).log(), labels)
    for row, candidate in itertools.product(range(12), range(classes)):
        others = labels.tolist()
        others[row] = candidate
        assert found[row, candidate] == pytest.approx(score(logits[row], labels[row], others, mix))


@pytest.mark.parametrize("classes", [2, 5, 40])
def test_of_any_twenty_rows_exactly_two_are_missed_when_each_is_left_out(classes):
    logits, labels = 2 * torch.randn(20, classes).double(), torch.randint(classes, (20,))
    mix, missed = torch.rand(classes).double().softmax(dim=0), 0
    for new in range(20):
        rest = torch.arange(20) != new
        scores = candidate_scores(
            logits[rest] + count_weights(labels[rest], mix).log(), labels[rest]
        )
        own = score(logits[new], labels[new], labels[rest].tolist(), mix)
        missed += own > scores[:, labels[new]].kthvalue(18).values
    assert missed == 2


def test_saturated_rows_keep_finite_scores():
    logits, labels = torch.tensor([[500.0, 0, -500], [0, 500, 0]]), torch.tensor([2, 0])
    assert candidate_scores(logits, labels).isfinite().all()
