import pytest
import torch
from scipy.special import fdtrc

from torch_lsuq.functional._tails import f_tail


@pytest.mark.parametrize("above", [1, 2, 2.5, 9, 110, 1000])
def test_the_f_tail_matches_scipy(above):
    ratios = torch.tensor([0, 1e-6, 0.3, 0.99, 1, 1.05, 2, 7, 60, 1e5, torch.inf]).double()
    for below in (1, 2, 3.7, 40, 5000, 300_000):
        expected = torch.from_numpy(fdtrc(above, below, ratios.numpy()))
        found = f_tail(ratios, above, torch.full_like(ratios, below))
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=1e-100)
