"""Coverage on the white wines of quality 5, 6 and 7, with the paper's network (Appendix B.4).

Qualities 5, 6 and 7 move from the mix (0.1, 0.4, 0.5) to (0.4, 0.5, 0.1), with 100 calibration
rows. The network is the paper's, with hidden layers of 128, 64 and 32. We chose standardized
inputs, batches of 32, `--weight-decay 1e-4`, and 200 of the 1,000 training rows for early stopping.
The figures depend on that training.
"""

from functools import partial

import experiment
import figures
import torch
import wine_file
from network import train_network
from wine_splits import ORDERS, draw_rows, standardized_parts

from torch_lsuq import LabelShiftUQ

ALPHA = 0.1
SOURCE, TARGET = torch.tensor([0.1, 0.4, 0.5]), torch.tensor([0.4, 0.5, 0.1])
# Early stopping takes 200 of the paper's 1,000 training rows.
SOURCE_ROWS = {"training": 800, "validation": 200, "calibration": 100, "estimation": 700}
TARGET_ROWS = {"target": 1000, "test": 1600}


def share_repeated(rows, others):
    # By value, since the published file itself repeats some wines.
    return (rows[:, None] == others).all(dim=2).any(dim=1).double().mean()


def trial(features, labels, order, weight_decay):
    rows = draw_rows(labels, (SOURCE, SOURCE_ROWS), (TARGET, TARGET_ROWS), order)
    parts = standardized_parts(features, labels, rows)
    network = train_network(
        parts["training"],
        parts["validation"],
        hidden=(128, 64, 32),
        classes=3,
        batch_size=32,
        weight_decay=weight_decay,
    )
    uq = LabelShiftUQ(network, preset="paper", alpha=ALPHA, calibration=None)
    uq.calibrate(parts["calibration"], estimation=parts["estimation"])
    inputs, truth = parts["test"]
    seen = {"seen in training": share_repeated(parts["calibration"][0], parts["training"][0])}
    return {
        name: experiment.set_statistics(uq(inputs).sets, truth) | seen
        for name in experiment.corrections(uq, TARGET / SOURCE, parts["target"][0])
    }


def plot(results):
    figure, axes = figures.sheet(2, 2, "Wine quality under label shift")
    for (coverage, size), (order, found) in zip(axes.T, results.items(), strict=True):
        figures.boxes(coverage, found, "coverage", f"Coverage: {order}", level=1 - ALPHA)
        figures.boxes(size, found, "size", f"Mean set size: {order}")
    for row in axes:
        figures.share_y(row)
    return figure


def main(argv=None):
    parser = wine_file.add_options(experiment.options(__doc__, trials=40))
    parser.add_argument("--weight-decay", type=float, default=1e-4, help="default: %(default)s")
    args = experiment.start(parser, argv)
    features, quality = wine_file.load(args)
    kept = (quality >= 5) & (quality <= 7)
    results = {}
    for order in ORDERS:
        once = partial(trial, features[kept], quality[kept] - 5, order, args.weight_decay)
        results[order] = found = experiment.repeat(once, args.trials)
        seen = experiment.summary(found["uncorrected"]["seen in training"])
        title = (
            f"{order.capitalize()}, alpha {ALPHA}: mean (standard error) of {args.trials} trials\n"
            f"Share of calibration rows equal to a training row: {seen}"
        )
        experiment.print_table(title, found, ("coverage", "size"))
    figures.save(plot(results), args.out / "wine_coverage.png")
    return results


if __name__ == "__main__":
    wine_file.run(main)
