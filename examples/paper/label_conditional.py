"""Label-conditional against weighted sets, with 350 and 100 calibration rows (Appendix B.5).

These are the three Gaussians, with true weights and the top label added. Each trial trains a
network with two hidden layers of 100 on 800 rows, and stops early on 200 more. Only
label-conditional sets reach the level for the source's rarest class. With 100 calibration rows that
class has too few in about a third of the trials, and then joins every set.
"""

import experiment
import figures
import torch
from gaussians import THREE
from network import train_network

from torch_lsuq import ConformalPredictor

ALPHA, TEST_ROWS = 0.1, 2000
METHODS = ("weighted", "label-conditional")
SETTINGS = {
    "source, 350 rows": (THREE.source, 350),
    "target, 350 rows": (THREE.target, 350),
    "target, 100 rows": (THREE.target, 100),
}


def fresh_network():
    training, validation = THREE.draw(THREE.source, 800), THREE.draw(THREE.source, 200)
    return train_network(training, validation, (100, 100), classes=3, batch_size=200)


def draw_sets(network, prior, rows):
    """Test rows with the class mix ``prior``, and both methods' sets from the same draws."""
    held_out, held_out_labels = THREE.draw(THREE.source, rows)
    points, labels = THREE.draw(prior, TEST_ROWS)
    fit_u, test_u = torch.rand(rows), torch.rand(TEST_ROWS)
    sets = {}
    for method in METHODS:
        predictor = ConformalPredictor(ALPHA, method=method, include_top=True)
        predictor.fit(network(held_out), held_out_labels, u=fit_u)
        # On the source all weights are 1, which makes the weighted sets the standard ones.
        sets[method] = predictor.reweight(prior / THREE.source)(network(points), u=test_u)
    return points, labels, sets


def trial():
    network, results = fresh_network(), {}
    for setting, (prior, rows) in SETTINGS.items():
        _, labels, sets = draw_sets(network, prior, rows)
        for method, found in sets.items():
            rare = {"rare class coverage": found[labels == 0, 0].double().mean()}
            results[f"{setting}: {method}"] = experiment.set_statistics(found, labels) | rare
    return results


def plot(results):
    figure, axes = figures.sheet(3, 3, "Label-conditional and weighted sets on three Gaussians")
    points, labels, sets = draw_sets(fresh_network(), *SETTINGS["source, 350 rows"])
    names = ["class 1", "class 2", "class 3"]
    figures.scatter_groups(axes[0, 0], points, labels, names, "Source rows")
    for ax, (method, found) in zip(axes[0, 1:], sets.items(), strict=True):
        figures.scatter_sets(ax, points, found, f"Their {method} sets, 350 rows", first_label=1)
    for (coverage, size), setting in zip(axes[1:].T, SETTINGS, strict=True):
        pair = {method: results[f"{setting}: {method}"] for method in METHODS}
        figures.boxes(coverage, pair, "coverage", f"Coverage: {setting}", level=1 - ALPHA)
        figures.boxes(size, pair, "size", f"Mean set size: {setting}")
    for row in axes[1:]:
        figures.share_y(row)
    return figure


def main(argv=None):
    args = experiment.start(experiment.options(__doc__, trials=1000), argv)
    results = experiment.repeat(trial, args.trials)
    title = f"Alpha {ALPHA}, top label included: mean (standard error) of {args.trials} trials"
    experiment.print_table(title, results, ("coverage", "size", "rare class coverage"))
    figures.save(plot(results), args.out / "label_conditional.png")
    return results


if __name__ == "__main__":
    main()
