"""Three Gaussian classes. Apart from the project, which takes seconds to import."""

import torch

SOURCE_MIX, TARGET_MIX = (0.6, 0.3, 0.1), (0.15, 0.25, 0.6)


def rows(size, seed, mix=SOURCE_MIX):
    generator = torch.Generator().manual_seed(seed)
    labels = torch.multinomial(torch.tensor(mix), size, True, generator=generator)
    return 2 * torch.eye(3, 4)[labels] + torch.randn(size, 4, generator=generator), labels
