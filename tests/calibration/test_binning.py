import pytest
import torch

from tests import populations, reference
from torch_lsuq import ClasswiseBinning, HistogramBinning


@pytest.mark.parametrize("classes", [2, 3, 6])
def test_bins_hold_reweighted_frequencies(classes):
    logits, labels = populations.uniform(classes, 900, gap=1.5)
    weights = (torch.rand(classes) + 0.1).tolist()
    binning = HistogramBinning(4).fit(logits, labels).reweight(weights)
    index, probs = binning.bin_index(logits), binning(logits)
    assert len(index.unique()) == (4 if classes == 2 else 4 * classes)
    for cell in index.unique():
        expected = reference.reweighted_frequencies(labels[index == cell].tolist(), weights)
        torch.testing.assert_close(probs[index == cell].unique(dim=0), torch.tensor([expected]))


@pytest.mark.parametrize("scale", [1, 10])
def test_bins_have_uniform_mass_on_the_estimation_rows(scale):
    first, second = (populations.uniform(2, 1000, gap=1) for _ in range(2))
    first = scale * first[0], first[1]
    binning = HistogramBinning(10).fit(*second, estimation=first)
    assert binning.bin_index(first[0]).bincount().tolist() == [100] * 10
    assert binning.counts.sum() == 1000


@pytest.mark.parametrize("kind", [HistogramBinning, ClasswiseBinning])
def test_empty_and_weightless_bins_give_distributions(kind):
    for _ in range(20):
        logits, labels = populations.uniform(5, int(torch.randint(1, 40, ())), gap=6)
        weights = torch.eye(5)[torch.randint(5, ())]
        probs = kind(6).fit(logits, labels).reweight(weights)(9 * torch.randn(50, 5))
        assert (probs >= 0).all()
        torch.testing.assert_close(probs.sum(dim=1), torch.ones(50))


def test_classwise_bins_follow_a_shift_within_the_rest():
    # Class 0 keeps its share, so reweighting it against "the rest" would change nothing.
    def draw(prior):
        labels = torch.multinomial(torch.tensor(prior), 60_000, replacement=True)
        place = torch.tensor([0.0, 0.5, 4.0])
        return -((torch.randn(60_000) + place[labels])[:, None] - place).square() / 2, labels

    binning = ClasswiseBinning(6, normalize=False).fit(*draw([0.3, 0.1, 0.6]))
    logits, labels = draw([0.3, 0.6, 0.1])
    probs = binning.reweight([1, 6, 1 / 6])(logits)[:, 0]
    for value in probs.unique().tolist():
        assert (labels[probs == value] == 0).float().mean() == pytest.approx(value, abs=0.04)
