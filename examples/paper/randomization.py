"""Coverage, size and thresholds of the randomization schemes, without shift (Appendix B.2).

These are the two Gaussians without shift, with the Bayes rule, alpha 0.05 and 1,000 calibration
rows; the threshold is also found with 100 and 10,000. The worst band is the least covered of ten
equal ranges of the top label's probability. The package's default is scheme 1 with the top label
added, which has the same threshold and covers a little more.
"""

import experiment
import figures
import torch
from gaussians import TWO

from torch_lsuq import ConformalPredictor
from torch_lsuq.functional import oracle_sets

ALPHA, ROWS, TEST_ROWS = 0.05, 1000, 5000
SIZES = (100, 300, 1000, 3000, 10_000)
BANDS = 10  # of the likelier label's probability, from 0.5 to 1
SCHEMES = {
    "not randomized": {"randomized": False, "include_top": False},
    "scheme 1": {"randomized": True, "include_top": False},
    "scheme 2": {"randomized": "except-top", "include_top": False},
    "scheme 1 with top label": {"randomized": True, "include_top": True},
}


def draw(rows):
    points, labels = TWO.draw(TWO.source, rows)
    return points, TWO.bayes_logits(points), labels, torch.rand(rows)


def fit_schemes(rows):
    # Every scheme gets the same rows and draws, so that only the scheme differs.
    _, logits, labels, u = draw(rows)
    return {
        name: ConformalPredictor(ALPHA, method="standard", **scheme).fit(logits, labels, u=u)
        for name, scheme in SCHEMES.items()
    }


def band_coverage(sets, posterior):
    """Coverage by confidence. The posterior is known, so a set's mass is its chance to cover."""
    band = ((posterior.amax(dim=1) - 0.5) * 2 * BANDS).long().clamp(0, BANDS - 1)
    return band.bincount((sets * posterior).sum(dim=1), BANDS) / band.bincount(minlength=BANDS)


def trial():
    _, logits, labels, u = draw(TEST_ROWS)
    fitted = {rows: fit_schemes(rows) for rows in SIZES}
    results = {}
    for name, predictor in fitted[ROWS].items():
        sets = predictor(logits, u=u)
        results[name] = {
            **experiment.set_statistics(sets, labels),
            "threshold": predictor.thresholds[0],
            "bands": band_coverage(sets, logits.softmax(dim=1)),
            **{f"{rows} rows": fitted[rows][name].thresholds[0] for rows in SIZES},
        }
    return results


def plot_sets(axes):
    points, logits, labels, u = draw(2000)
    figures.scatter_groups(axes[0], points, labels, ["class 0", "class 1"], "Source rows")
    posterior = logits.softmax(dim=1)
    sets = {
        "Oracle sets, not randomized": oracle_sets(posterior, ALPHA),
        "Oracle sets, randomized": oracle_sets(posterior, ALPHA, u),
        **{f"Conformal sets, {name}": fit(logits, u=u) for name, fit in fit_schemes(ROWS).items()},
    }
    for ax, (title, found) in zip(axes[1:], sets.items(), strict=True):
        figures.scatter_sets(ax, points, found, title)


def plot_curves(by_size, by_band, results):
    middles = 0.5 + (torch.arange(BANDS) + 0.5) / (2 * BANDS)
    for (name, found), colour, marker in zip(
        results.items(), figures.COLOURS, figures.MARKERS, strict=False
    ):
        style = {"color": colour, "marker": marker, "fillstyle": "none", "label": name}
        by_band.plot(middles, found["bands"].mean(dim=0), **style)
        if not SCHEMES[name]["include_top"]:  # the top label does not move the threshold
            by_size.plot(SIZES, [found[f"{rows} rows"].mean() for rows in SIZES], **style)
    by_size.set(title="Mean threshold", xlabel="calibration rows", ylabel="threshold", xscale="log")
    by_band.set(
        title="Coverage by confidence", xlabel="probability of the top label", ylabel="coverage"
    )
    for ax in (by_size, by_band):
        ax.axhline(1 - ALPHA, **figures.GUIDE)
        ax.legend(fontsize="small")


def plot(results):
    figure, axes = figures.sheet(4, 3, f"Randomization schemes on two Gaussians, alpha {ALPHA}")
    *scatters, coverage, size, threshold, by_size, by_band = axes.flat
    plot_sets(scatters)
    figures.boxes(coverage, results, "coverage", "Coverage of each trial", level=1 - ALPHA)
    figures.boxes(size, results, "size", "Mean set size of each trial")
    figures.boxes(threshold, results, "threshold", "Threshold of each trial", level=1 - ALPHA)
    plot_curves(by_size, by_band, results)
    return figure


def main(argv=None):
    args = experiment.start(experiment.options(__doc__, trials=1000), argv)
    results = experiment.repeat(trial, args.trials)
    for found in results.values():
        # Chosen on the mean over trials: each trial's own minimum would mostly measure noise.
        found["worst band"] = found["bands"][:, found["bands"].mean(dim=0).argmin()]
    note = f"mean (standard error) of {args.trials} trials"
    columns = ("coverage", "size", "threshold", "worst band")
    experiment.print_table(f"Alpha {ALPHA}, {ROWS} calibration rows: {note}", results, columns)
    columns = [f"{rows} rows" for rows in SIZES]
    experiment.print_table(f"Threshold by calibration size: {note}", results, columns)
    figures.save(plot(results), args.out / "randomization.png")
    return results


if __name__ == "__main__":
    main()
