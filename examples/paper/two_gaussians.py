"""Reliability of binned linear discriminant analysis on two Gaussians (section 3.2).

Class 1 grows from 0.5 to 0.8. Linear discriminant analysis is calibrated with 10 uniform-mass bins.
Each part has 1,000 rows, and the test 5,000. The calibration error is the gap between predicted and
observed share of class 1 in each bin, averaged over test rows; it includes the test's own sampling
noise. The share of class 1 is counted where the Bayes rule says 0.4 to 0.6.
"""

import experiment
import figures
import reliability
import torch
from gaussians import TWO
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

ROWS, TEST_ROWS = 1000, 5000
BAND = (0.4, 0.6)


def source_posterior(points):
    return TWO.bayes_logits(points).softmax(dim=1)[:, 1]


def trial():
    training, calibration, estimation = (TWO.draw(TWO.source, ROWS) for _ in range(3))
    return reliability.compare_binnings(
        LinearDiscriminantAnalysis().fit(*(part.numpy() for part in training)),
        TWO.weights,
        calibration=calibration,
        estimation=estimation,
        target=TWO.draw(TWO.target, ROWS)[0],
        test=TWO.draw(TWO.target, TEST_ROWS),
    )


def band_trial():
    """How common class 1 is where the source's Bayes rule calls it about even."""
    results = {}
    for domain, prior in (("source", TWO.source), ("target", TWO.target)):
        points, labels = TWO.draw(prior, TEST_ROWS)
        posterior = source_posterior(points)
        inside = (BAND[0] <= posterior) & (posterior <= BAND[1])
        results[domain] = {"share of class 1": labels[inside].double().mean()}
    return results


def plot(results):
    figure, ((left, right),) = figures.sheet(1, 2, "Two Gaussians under label shift")
    points, labels = TWO.draw(TWO.target, ROWS)
    title = f"Target rows; dashes at source posterior {BAND[0]} and {BAND[1]}"
    figures.scatter_groups(left, points, labels, ["class 0", "class 1"], title)
    left.set(xlim=left.get_xlim(), ylim=left.get_ylim())
    axis = torch.linspace(-6, 6, 50)
    posterior = source_posterior(torch.cartesian_prod(axis, axis)).view(50, 50).T
    left.contour(axis, axis, posterior, BAND, colors="black", linestyles="--", linewidths=1)
    figures.reliability(right, results, slice(None), "Reliability, all trials pooled")
    return figure


def main(argv=None):
    args = experiment.start(experiment.options(__doc__, trials=200), argv)
    results, band = (experiment.repeat(each, args.trials) for each in (trial, band_trial))
    note = f"mean (standard error) of {args.trials} trials"
    experiment.print_table(f"Binned LDA on the target: {note}", results, reliability.COLUMNS)
    title = f"Rows with source posterior {BAND[0]} to {BAND[1]}: {note}"
    experiment.print_table(title, band, ("share of class 1",))
    figures.save(plot(results), args.out / "two_gaussians.png")
    return results | band


if __name__ == "__main__":
    main()
