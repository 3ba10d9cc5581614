import pytest
import torch

from tests import populations, reference
from torch_lsuq import functional as F


def test_scores_match_the_paper_under_ties():
    probs, u = torch.randint(3, (50, 6)).double().softmax(dim=1), torch.rand(50)
    expected = [
        [float(reference.aps(row, y, draw)) for y in range(6)]
        for row, draw in zip(reference.exact(probs), u.tolist(), strict=True)
    ]
    torch.testing.assert_close(F.aps_scores(probs, u), torch.tensor(expected, dtype=torch.float64))


def test_oracle_sets_cover_exactly_when_randomized():
    logits, labels = populations.source(40_000)
    probs = logits.softmax(dim=1)
    randomized = F.oracle_sets(probs, 0.1, torch.rand(len(probs)))
    assert populations.coverage(randomized, labels) == pytest.approx(0.9, abs=4 * 0.3 / 200)
    assert ((probs * F.oracle_sets(probs, 0.1)).sum(dim=1) >= 0.9 - 1e-6).all()


def test_oracle_takes_all_of_a_tie():
    assert F.oracle_sets(torch.full((1, 10), 0.1), 0.5).all()


def test_logits_are_not_taken_for_probabilities():
    logits = torch.tensor([[2.0, -1.0]])
    for call in (
        F.aps_scores,
        lambda x: F.oracle_sets(x, 0.1),
        lambda x: F.reweight_probs(x, [1, 2]),
    ):
        with pytest.raises(ValueError, match="Apply a softmax"):
            call(logits)
