"""The test of whether labelled rows are a random draw."""

import pytest
import torch
from scipy.stats import fisher_exact

from tests import populations
from torch_lsuq._stats.sample import Sample
from torch_lsuq.shift._random_draw import imbalance


def alarms(draw, trials):
    return sum(imbalance(*draw()).significant for _ in range(trials))


def test_the_p_value_is_fishers_with_bonferronis_rule():
    sides = [
        torch.tensor([[1.0, 0]] * first + [[0, 1.0]] * second)
        for first, second in ((18, 2), (90, 110))
    ]
    one_sided = fisher_exact([[18, 2], [90, 110]], alternative="greater").pvalue
    found = imbalance(*map(Sample, sides))
    assert found.p_value == pytest.approx(one_sided * 2 * 2 * 3)  # sides, classes, families


@pytest.mark.parametrize(("classes", "rows"), [(2, 20), (2, 300), (30, 100)])
@pytest.mark.parametrize("step", [1e-6, 4], ids=["smooth", "tied"])
def test_random_rows_rarely_raise_it(classes, rows, step):
    def draw():
        logits = (populations.uniform(classes, rows + 300)[0] / step).round() * step
        return Sample(logits[:rows]), Sample(logits[rows:])

    assert alarms(draw, 100) <= 2


@pytest.mark.parametrize("whole", [True, False], ids=["groups", "rows"])
def test_random_groups_of_uneven_size_rarely_raise_it_nor_do_rows_of_them(whole):
    def groups(count):
        long = torch.rand(count) < 0.05
        ids = torch.arange(count).repeat_interleave(torch.where(long, 50, 2))
        centres = torch.randn(count, 3) * torch.where(long, 0.5, 3.0)[:, None]
        return Sample(centres[ids] + 0.1 * torch.randn(len(ids), 3), None, ids)

    def draw():
        target = groups(200)
        some = torch.randperm(len(target.logits))[:100]
        return groups(20) if whole else Sample(
            target.logits[some], None, target.groups[some]
        ), target

    assert alarms(draw, 100) <= 2


@pytest.mark.parametrize("choice", ["hardest", "easiest", "middling", "one class"])
def test_twenty_chosen_rows_raise_it(choice):
    logits, labels = populations.target(1000)
    order = logits.softmax(dim=1).amax(dim=1).argsort()
    chosen = {
        "hardest": order,
        "easiest": order.flip(0),
        "middling": order[490:],
        "one class": labels.argsort(stable=True),
    }[choice][:20]
    assert imbalance(Sample(logits[chosen]), Sample(logits)).significant
