"""Reliability of binned logistic regression for "this wine scores 7 or more" (Appendix C.2).

Wines of quality 7 or more grow from 0.2 to 0.5. Logistic regression is calibrated with 10 bins. The
paper gives one count, 1,350 rows, for training and calibration; here each gets half.
"""

from functools import partial

import experiment
import figures
import reliability
import torch
import wine_file
from sklearn.linear_model import LogisticRegression
from wine_splits import ORDERS, draw_rows, standardized_parts

SOURCE, TARGET = torch.tensor([0.8, 0.2]), torch.tensor([0.5, 0.5])
SOURCE_ROWS = {"training": 675, "calibration": 675, "estimation": 700}
TARGET_ROWS = {"target": 400, "test": 1100}


def trial(features, labels, order):
    rows = draw_rows(labels, (SOURCE, SOURCE_ROWS), (TARGET, TARGET_ROWS), order)
    parts = standardized_parts(features, labels, rows)
    return reliability.compare_binnings(
        LogisticRegression().fit(*(part.numpy() for part in parts["training"])),
        TARGET / SOURCE,
        calibration=parts["calibration"],
        estimation=parts["estimation"],
        target=parts["target"][0],
        test=parts["test"],
    )


def plot(results, trials):
    singles = min(4, trials)
    figure, axes = figures.sheet(2, 1 + singles // 2, "Wine quality: reliability on the target")
    for ax, (order, found) in zip(axes[:, 0], results.items(), strict=True):
        figures.reliability(ax, found, slice(None), f"All trials pooled: {order}")
    for index, ax in enumerate(axes[:, 1:].flat):
        title = f"Trial {index + 1}: {ORDERS[0]}"
        figures.reliability(ax, results[ORDERS[0]], slice(index, index + 1), title)
    return figure


def main(argv=None):
    args = experiment.start(wine_file.add_options(experiment.options(__doc__, trials=200)), argv)
    features, quality = wine_file.load(args)
    results = {}
    for order in ORDERS:
        once = partial(trial, features, (quality >= 7).long(), order)
        results[order] = experiment.repeat(once, args.trials)
        title = f"{order.capitalize()}: mean (standard error) of {args.trials} trials"
        experiment.print_table(title, results[order], reliability.COLUMNS)
    figures.save(plot(results, args.trials), args.out / "wine_reliability.png")
    return results


if __name__ == "__main__":
    wine_file.run(main)
