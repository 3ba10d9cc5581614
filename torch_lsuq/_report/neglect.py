"""Names the classes that an average coverage hides."""

from collections.abc import Sequence

from torch import Tensor

FAR_BELOW = 0.1
_MOST_NAMED = 6


def neglect_lines(
    far: Tensor, coverage: Tensor, names: Sequence[str], each_class: bool
) -> list[str]:
    """A line on the classes that ``far`` marks, worst first; none if there are none."""
    worst = sorted(far.nonzero()[:, 0].tolist(), key=lambda index: float(coverage[index]))
    if not worst:
        return []
    named = ", ".join(f"{names[k]} ({float(coverage[k]):.2f})" for k in worst[:_MOST_NAMED])
    more = f" and {len(worst) - _MOST_NAMED} more" * (len(worst) > _MOST_NAMED)
    cure = " The level is an average; method='label-conditional' gives it to each class."
    return [f"Covered far below the level: class {named}{more}.{'' if each_class else cure}"]
