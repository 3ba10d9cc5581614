"""Sets and their coverage on three Gaussians, with the Bayes rule as the model (section 2.2).

The class mix moves from (0.1, 0.6, 0.3) to (0.3, 0.2, 0.5). The model is the source's Bayes rule.
Estimation, calibration, target and test have 1,000 rows each.
"""

import experiment
import figures
from gaussians import THREE

from torch_lsuq import LabelShiftUQ

ALPHA, ROWS = 0.1, 1000


def draw_sets():
    """Fresh test rows from the target, and each method's sets for them."""
    calibration, estimation = (THREE.draw(THREE.source, ROWS) for _ in range(2))
    target, _ = THREE.draw(THREE.target, ROWS)
    points, labels = THREE.draw(THREE.target, ROWS)

    def calibrated(method):
        uq = LabelShiftUQ(THREE.bayes_logits, preset="paper", alpha=ALPHA, method=method)
        return uq.calibrate(calibration, estimation=estimation)

    uq = calibrated("weighted")
    sets = {name: uq(points).sets for name in experiment.corrections(uq, THREE.weights, target)}
    sets["label-conditional"] = calibrated("label-conditional")(points).sets
    return points, labels, sets


def trial():
    _, labels, sets = draw_sets()
    return {name: experiment.set_statistics(found, labels) for name, found in sets.items()}


def plot(results):
    points, labels, sets = draw_sets()
    figure, (top, bottom) = figures.sheet(2, 2, "Three Gaussians under label shift")
    figures.scatter_groups(top[0], points, labels, ["class 1", "class 2", "class 3"], "Target rows")
    title = "Their sets, with true weights"
    figures.scatter_sets(top[1], points, sets["true weights"], title, first_label=1)
    figures.boxes(bottom[0], results, "coverage", "Coverage of each trial", level=1 - ALPHA)
    figures.boxes(bottom[1], results, "size", "Mean set size of each trial")
    return figure


def main(argv=None):
    args = experiment.start(experiment.options(__doc__, trials=1000), argv)
    results = experiment.repeat(trial, args.trials)
    title = f"Alpha {ALPHA}: mean (standard error) of {args.trials} trials"
    experiment.print_table(title, results, ("coverage", "size"))
    figures.save(plot(results), args.out / "three_gaussians.png")
    return results


if __name__ == "__main__":
    main()
