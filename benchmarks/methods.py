"""Sets and probabilities of every method in the shift trial, on every file in LSUQ_DATA."""

import argparse
import warnings
from collections import defaultdict

import torch
from peers import Mapie, TorchCP, installed
from table import write_results
from trial import ROWS, draw_trial, exact_coverage, file_names, read

from torch_lsuq import LabelShiftUQ

ALPHA = 0.1
DEFAULT, SHARP = "default", 'preset="sharp"'
SETS = {
    "standard": {"method": "standard"},
    DEFAULT: {},
    "label-conditional": {"method": "label-conditional"},
    "macro": {"method": "macro"},
    "robust": {"method": "robust"},
    **{name: {"score": name} for name in ("lac", "raps", "saps", "adapted")},
    SHARP: {"preset": "sharp"},
    f"{SHARP}, assumed": {"preset": "sharp", "assume": "label-shift"},
    'preset="paper"': {"preset": "paper"},
}
# The probabilities do not depend on the sets' options, so one calibration serves both tables.
CALIBRATIONS = {DEFAULT: "auto", "lac": "binning", "raps": "classwise", "adapted": "scaling"}
WITHOUT_WEIGHTS = ("standard", "label-conditional", "macro")
WITH_TRUE_WEIGHTS = (DEFAULT, "adapted", SHARP)
WITH_CONFIDENCE = (DEFAULT, SHARP)
INTRO = """
Means of {trials} [shift trials](../benchmarks.md#protocols) a file, at a promise of 0.9. Each row
is `LabelShiftUQ` with one `method`, `score` or `preset` changed, and "assumed" adds
`assume="label-shift"`. "standard" and the peers ignore the shift, and "true weights" are given to
`adapt`. "macro" promises the average over the classes, which is not what is counted here. MAPIE
offers no APS for two classes.
"""
CAPTIONS = {
    "coverage / size": "## Sets",
    "trials that fall short": "A trial *falls short* if its coverage of the whole file, at the "
    "target's mix, is below 0.9. A method that is right on average does so half of the time.",
    "Brier score / log loss": "## Probabilities\n\nThe rows are values of `calibration`.",
}


def calibrated(trial, name):
    options = {"alpha": ALPHA, "include_top": False, "progress": False, **SETS[name]}
    if "preset" in options:
        return LabelShiftUQ(**options).calibrate(trial.source)
    uq = LabelShiftUQ(calibration=CALIBRATIONS.get(name), **options)
    return uq.calibrate(trial.calibration, estimation=trial.estimation)


def sets_of(uq):
    return lambda logits: uq(logits).sets


def run_trial(trial, population, names, confidence, peers):
    """Yields the table, the row and the values."""
    logits, labels = trial.test
    one_hot = torch.eye(logits.shape[1])[labels]

    def of_sets(name, predict):
        sets, exact = predict(logits), exact_coverage(predict, *population, trial.weights)
        yield "coverage / size", name, [(sets * one_hot).sum() / len(sets), sets.sum() / len(sets)]
        yield "trials that fall short", name, [exact < 1 - ALPHA]

    def of_probs(name, probs):
        brier, true = (probs - one_hot).square().sum(dim=1), probs.gather(1, labels[:, None])
        yield "Brier score / log loss", name, [brier.mean(), -true.log().mean()]

    def in_brief(uq):
        exact = exact_coverage(sets_of(uq), *population, trial.weights)
        return [exact, exact < 0.85, (uq(logits).probs - one_hot).square().sum(dim=1).mean()]

    yield from of_probs("raw softmax", logits.double().softmax(dim=1))
    for name in names:
        if name == "robust" and logits.shape[1] > 100:
            continue
        uq = calibrated(trial, name)
        before = in_brief(uq) if "preset" in name else None
        if name not in WITHOUT_WEIGHTS:
            uq.adapt(trial.target)
        if before:
            yield "in brief", name, before + in_brief(uq)
        yield from of_sets(name, sets_of(uq))
        if name in CALIBRATIONS or before:
            yield from of_probs(CALIBRATIONS.get(name, name), uq(logits).probs)
        if name in WITH_CONFIDENCE and confidence:
            sure = uq.fork(confidence=confidence)
            yield from of_sets(f"{name}, confidence={confidence}", sets_of(sure))
        if name in WITH_TRUE_WEIGHTS:
            yield from of_sets(f"{name}, true weights", sets_of(uq.adapt(weights=trial.weights)))
    for name, peer in peers.items():
        # MAPIE refuses APS for two classes.
        if name != "MAPIE APS" or logits.shape[1] > 2:
            yield from of_sets(name, peer.fit(*trial.calibration))


def means(trials, *formats):
    values = torch.tensor(trials).mean(dim=0).tolist()
    return " / ".join(map(format, values, formats))


def summary(files):
    before, after = torch.tensor(list(files.values())).mean(dim=1).T.split(3)
    return [
        f"{before[0].mean():.3f} → {after[0].mean():.3f}",
        f"{before[1].mean():.0%} → {after[1].mean():.0%}",
        f"{(after[2] / before[2]).mean():.3f}",
    ]


def standard_error(trials):
    return f"{torch.tensor(trials)[:, 0].std() / len(trials) ** 0.5:.4f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=50)
    parser.add_argument("--files", nargs="+", help="names without .npz; by default all")
    parser.add_argument("--methods", nargs="+", choices=SETS, help="by default all, and the peers")
    parser.add_argument("--target-rows", type=int, default=ROWS)
    parser.add_argument("--confidence", type=float, default=0.95, help="0 leaves these rows out")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    peers = {}
    if not arguments.methods and installed("torchcp"):
        peers |= {f"TorchCP {score}": TorchCP(score) for score in ("APS", "LAC")}
    if not arguments.methods and installed("mapie"):
        peers |= {f"MAPIE {score.upper()}": Mapie(score) for score in ("aps", "lac")}

    files = arguments.files or file_names()
    results = defaultdict(lambda: defaultdict(lambda: defaultdict(list)))
    for file in files:
        population = read(file)
        for seed in range(arguments.trials):
            torch.manual_seed(seed)
            trial = draw_trial(*population, target_rows=arguments.target_rows)
            for table, row, values in run_trial(
                trial, population, arguments.methods or SETS, arguments.confidence, peers
            ):
                results[table][row][file].append([*map(float, values)])

    header = ["", "coverage", "trials below 0.85", "Brier score over not correcting"]
    caption = "## The presets in brief\n\nMeans over the files, before and after `adapt`."
    tables = [(caption, header, [[name, *summary(x)] for name, x in results["in brief"].items()])]

    def show(title, rows, cell):
        cells = [[cell(row[file]) if row[file] else "-" for file in files] for row in rows.values()]
        lines = [[name, *x] for name, x in zip(rows, cells, strict=True)]
        tables.append((CAPTIONS.get(title, "## Noise"), [title, *files], lines))

    for table, formats in (
        ("coverage / size", (".3f", ".2f")),
        ("trials that fall short", (".0%",)),
        ("Brier score / log loss", (".3f", ".3f")),
    ):
        show(table, results[table], lambda trials, formats=formats: means(trials, *formats))
    rows = {
        name: row for name, row in results["coverage / size"].items() if name in (DEFAULT, SHARP)
    }
    show("standard error of coverage", rows, standard_error)
    write_results("methods", "Simulated shift", INTRO.format(trials=arguments.trials), tables)


if __name__ == "__main__":
    main()
