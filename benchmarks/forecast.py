"""How often forecasts hold, how they compare with NannyML's CBPE, and what they cost.

    pip install nannyml  # optional
    LSUQ_DATA=folder python benchmarks/forecast.py [--trials 30]

In simulations the truth is each figure over the whole population, with each row at its class's
true weight. On real targets it is counted.
"""

import argparse
import os
import time
import warnings
from collections import defaultdict
from importlib.metadata import version
from pathlib import Path

import numpy as np
import torch
from peers import installed
from real_trial import calibrated, read_real, real_files
from scipy.stats import rankdata
from table import print_table, write_results
from trial import draw_trial, file_names, read

from torch_lsuq import LabelShiftUQ

KEYS = ("coverage", "accuracy", "brier", "class_mix", "class_coverage", "precision", "recall")
KEYS += ("f1", "auroc", "confusion")
COMPARED = ("accuracy", "f1", "auroc", "confusion")
PRESETS = ("default", "sharp")
MOST_CLASSES_COMPARED, LEAST_SHARE = 20, 0.01


def areas(probs, labels, mass):
    """Each class's AUROC: the share of its rows that outrank another row, on average."""
    found = np.full(probs.shape[1], np.nan)
    for k in np.unique(labels):
        own = labels == k
        if mass[~own].sum() > 0:
            below = rankdata(probs[:, k])[~own] - rankdata(probs[~own, k])
            found[k] = 1 - np.average(below, weights=mass[~own]) / own.sum()
    return torch.from_numpy(found)


def figures_of(probs, labels, weights=None):
    """NaN where a figure is undefined, such as the precision of a class that is never predicted."""
    size, predicted = probs.shape[1], probs.argmax(dim=1)
    mass = torch.ones(len(labels)).double() if weights is None else weights[labels].double()
    mass, correct = mass / mass.sum(), (predicted == labels).double()
    confusion = (labels * size + predicted).bincount(mass, size**2).view(size, size)
    brier = (probs - torch.nn.functional.one_hot(labels, size)).square().sum(dim=1)
    return {
        "accuracy": confusion.trace(),
        "brier": mass @ brier.double(),
        "class_mix": confusion.sum(dim=1),
        "precision": confusion.diagonal() / confusion.sum(dim=0),
        "recall": labels.bincount(correct, size) / labels.bincount(minlength=size),
        "f1": f1_of(confusion),
        "auroc": areas(probs.numpy(), labels.numpy(), mass.numpy()),
        "confusion": confusion,
    }


def f1_of(confusion):
    return 2 * confusion.diagonal() / (confusion.sum(dim=0) + confusion.sum(dim=1))


def of_sets(sets, labels, weights):
    mass = (weights[labels] / weights[labels].sum()).double()
    covered, size = sets.gather(1, labels[:, None])[:, 0].double(), sets.shape[1]
    return {
        "coverage": mass @ covered,
        "class_coverage": labels.bincount(covered, size) / labels.bincount(minlength=size),
        "set_size": mass @ sets.sum(dim=1).double(),
    }


def record_intervals(forecast, truth, found, keys=KEYS, slack=None):
    """Most of a large confusion matrix is empty, so only the cells with rows count."""
    for key in keys:
        _, low, high = (torch.as_tensor(x) for x in forecast[key])
        margin = 1e-6 + (0 if slack is None else slack[key])
        held = (low - margin <= truth[key]) & (truth[key] <= high + margin)
        counted = truth[key] > 0 if key == "confusion" else ~truth[key].isnan()
        if counted.any():
            found[key].append(float(held[counted].double().mean()))
            found[f"{key} width"].append(float((high - low)[counted].mean()))


def one_trial(population, source, target, weights, options, found, *, labelled=None, sure=False):
    """Append this trial's measurements to the lists in ``found``."""
    (logits, labels), seed = population, int(torch.randint(2**31, ()))
    uq = LabelShiftUQ(include_top=False, seed=seed, **options).calibrate(source)
    sets, probs, _ = uq.adapt(target, labelled=labelled).from_logits(logits)
    sides = {"plain": of_sets(sets, labels, weights)}
    record_intervals(uq.forecast(), figures_of(probs, labels, weights) | sides["plain"], found)
    if sure:
        sides["sure"] = of_sets(uq.fork(confidence=0.95).from_logits(logits).sets, labels, weights)
    for name, figures in sides.items():
        found[f"{name} short"].append(float(figures["coverage"] < 0.9))
        found[f"{name} coverage"].append(float(figures["coverage"]))
        found[f"{name} size"].append(float(figures["set_size"]))


def file_trials(name, options, trials, labels=0):
    population, found = read(name), defaultdict(list)
    torch.manual_seed(0)
    for _ in range(trials):
        trial = draw_trial(*population)
        labelled = tuple(x[:labels] for x in trial.test) if labels else None
        rows = trial.source, trial.target, trial.weights
        one_trial(population, *rows, options, found, labelled=labelled)
    return found


def grouped_trials(name, options, trials):
    """Whole groups are drawn with replacement: 500 for the source and 250 for the target."""
    (logits, labels), found = read(name), defaultdict(list)
    with np.load(Path(os.environ["LSUQ_DATA"], f"{name}.npz")) as file:
        groups = torch.from_numpy(file["group"]).long()
    members = [(groups == group).nonzero()[:, 0] for group in groups.unique()]
    kinds = labels[torch.stack([rows[0] for rows in members])]  # a group has one label

    def sample(count, chances):
        chosen = [members[index] for index in torch.multinomial(chances, count, True)]
        rows, sizes = torch.cat(chosen), torch.tensor(list(map(len, chosen)))
        return logits[rows], labels[rows], torch.repeat_interleave(sizes)

    torch.manual_seed(0)
    options = options | {"group_fn": lambda batch: batch[2]}
    for _ in range(trials):
        weights = any_mix(kinds.bincount().float()) / kinds.bincount()
        source, target = sample(500, torch.ones(len(kinds))), sample(250, weights[kinds])
        one_trial((logits, labels), source, target, weights, options, found, sure=True)
    return found


def gaussians(prior, rows, gap):
    """An overconfident model of Gaussian classes, and labels that are spread evenly."""
    labels = torch.arange(rows) % len(prior)
    features = torch.randn(rows, len(prior)) + gap * torch.eye(len(prior))[labels]
    return 1.5 * (gap * features + prior.log()), labels


def synthetic_trials(prior, draw_mix, target_rows, options, trials):
    torch.manual_seed(0)
    prior, found = torch.tensor(prior), defaultdict(list)
    logits, labels = population = gaussians(prior, 30_000, gap=1.5)
    for _ in range(trials):
        mix = draw_mix(prior)
        source = torch.multinomial(prior[labels], 4000, replacement=True)
        target = torch.multinomial(mix[labels], target_rows, replacement=True)
        rows = (logits[source], labels[source]), logits[target], mix
        one_trial(population, *rows, options, found, sure=True)
    return found


def any_mix(prior):
    return torch.distributions.Dirichlet(torch.full_like(prior, 0.3)).sample()


def one_surges(prior):
    return 0.6 * prior + 0.4 * torch.eye(len(prior))[torch.randint(len(prior), ())]


TAIL = [0.7**k * 0.3 / (1 - 0.7**10) for k in range(10)]
SYNTHETIC = {
    "rare disease, 1% to 5%": ([0.99, 0.01], lambda _: torch.tensor([0.95, 0.05]), 2000, {}),
    "no shift": (TAIL, lambda prior: prior, 2000, {}),
    "one class surges": (TAIL, one_surges, 2000, {"preset": "sharp"}),
    "20 target rows": (TAIL, any_mix, 20, {"preset": "sharp"}),
    "label-conditional": (TAIL, any_mix, 2000, {"method": "label-conditional", "score": "lac"}),
}


class CBPE:
    """NannyML's confidence-based performance estimation, with its defaults."""

    def __init__(self, logits, labels):
        os.environ["NML_DISABLE_USAGE_LOGGING"] = "1"  # or it reports each call to its makers
        import nannyml

        self.size = size = logits.shape[1]
        self.estimator = nannyml.CBPE(
            metrics=["accuracy", "roc_auc", "confusion_matrix"],
            y_pred_proba="p1" if size == 2 else {k: f"p{k}" for k in range(size)},
            y_pred="predicted",
            y_true="label",
            problem_type=f"classification_{'binary' if size == 2 else 'multiclass'}",
            chunk_number=1,
            normalize_confusion_matrix="all",
        ).fit(self.frame(logits).assign(label=labels.numpy()))

    def frame(self, logits):
        import pandas

        probs = pandas.DataFrame(logits.double().softmax(dim=1).numpy()).add_prefix("p")
        return probs.assign(predicted=logits.argmax(dim=1).numpy())

    def __call__(self, logits):
        row = self.estimator.estimate(self.frame(logits)).to_df().iloc[-1]
        cells = [f"true_{j}_pred_{k}" for j in range(self.size) for k in range(self.size)]
        if self.size == 2:
            cells = ["true_negative", "false_positive", "false_negative", "true_positive"]
        confusion = torch.tensor([row[x, "value"] for x in cells]).view(self.size, -1)
        found = {"accuracy": row["accuracy", "value"], "auroc": row["roc_auc", "value"]}
        return found | {"f1": f1_of(confusion).nan_to_num(), "confusion": confusion}


def errors(guess, truth):
    """CBPE gives only the classes' mean AUROC, which needs a target that has them all."""
    common = truth["class_mix"] >= LEAST_SHARE
    return {
        "accuracy": abs(guess["accuracy"] - truth["accuracy"]),
        "f1": (guess["f1"].nan_to_num() - truth["f1"])[common].abs().mean(),
        "auroc": abs(torch.as_tensor(guess["auroc"]).nanmean() - truth["auroc"].mean()),
        "confusion": (guess["confusion"] - truth["confusion"]).abs().sum() / 2,
    }


class Monitors:
    """Three guesses at how the network's own softmax does on a target."""

    def __init__(self, source, with_cbpe):
        self.uq = calibrated(source, calibration=None)
        self.at_source = figures_of(source[0].softmax(dim=1), source[1])
        # It refuses a class without source rows.
        with_cbpe = with_cbpe and bool((self.at_source["class_mix"] > 0).all())
        self.cbpe = CBPE(*source[:2]) if with_cbpe else None

    def compare(self, target, truth, found):
        """``target`` is logits, or a batch with group ids."""
        forecast = self.uq.fork().adapt(target).forecast()
        guesses = {"ours": {key: forecast[key].value for key in COMPARED}, "source": self.at_source}
        if self.cbpe is not None:
            guesses["cbpe"] = self.cbpe(target[0] if isinstance(target, tuple) else target)
        for name, guess in guesses.items():
            for key, error in errors(guess, truth).items():
                found[f"{name} {key}"] += [] if np.isnan(float(error)) else [float(error)]
        return forecast


def compare_simulated(names, trials, with_cbpe):
    """CBPE is slow to fit, so each source serves five targets of each kind."""
    results = defaultdict(lambda: defaultdict(list))
    for name in names:
        logits, labels = read(name)
        torch.manual_seed(0)
        for _ in range(max(1, trials // 10) if logits.shape[1] <= MOST_CLASSES_COMPARED else 0):
            monitors = Monitors(draw_trial(logits, labels).source, with_cbpe)
            for mild in [False] * 5 + [True] * 5:
                trial = draw_trial(logits, labels, mild=mild)
                truth = figures_of(logits.softmax(dim=1), labels, trial.weights)
                monitors.compare(trial.target, truth, results[name + ", mild" * mild])
    return results


def compare_real(with_cbpe):
    """An interval holds if it comes within two binomial standard errors of the counted figure."""
    results = defaultdict(lambda: defaultdict(list))
    for path in real_files():
        source, targets = read_real(path, most_targets=6)
        monitors = Monitors(source, with_cbpe and source[0].shape[1] <= MOST_CLASSES_COMPARED)
        for target in targets:
            truth, count = figures_of(target[0].softmax(dim=1), target[1]), len(target[1])
            forecast = monitors.compare(target, truth, results[path.stem])
            of_class = (truth["class_mix"] * count).clamp_min(1)
            rows = {"accuracy": count, "f1": of_class, "auroc": of_class, "confusion": count}
            slack = {k: 2 * (truth[k] * (1 - truth[k]) / n).abs().sqrt() for k, n in rows.items()}
            record_intervals(forecast, truth, results[path.stem], COMPARED, slack)
    return results


def mean(values, form=".3f"):
    return f"{np.mean(values):{form}}" if len(values) else "-"


def held_table(caption, results, keys=KEYS):
    rows = [
        [name, *(f"{mean(x[key], '.2f')} ({mean(x[f'{key} width'])})" for key in keys)]
        for name, x in results.items()
    ]
    return caption, ["held (mean width)", *keys], rows


def error_table(caption, results):
    sides = ("ours", "cbpe", "source")
    shared = [x for x in results.values() if x["cbpe accuracy"]] or list(results.values())
    columns = [f"{side} {key}" for side in sides for key in COMPARED]
    means = {k: [np.mean(x[k]) for x in shared if x[k]] for k in columns}
    rows = [
        [name, *(", ".join(mean(x[f"{side} {key}"]) for side in sides) for key in COMPARED)]
        for name, x in (results | {"mean of the rows that have all three": means}).items()
    ]
    return caption, ["forecast, CBPE, source", *COMPARED], rows


def confidence_table(results):
    columns = (("short", ".0%"), ("coverage", ".3f"), ("size", ".2f"))
    rows = [
        [name, *(f"{mean(x['plain ' + c], f)}, {mean(x['sure ' + c], f)}" for c, f in columns)]
        for name, x in results.items()
        if x["sure short"]
    ]
    header = ["without, with confidence=0.95", "trials that fall short", "coverage", "set size"]
    return "## `confidence`\n\nA trial falls short if its coverage is below 0.9.", header, rows


def cost(size, rows=10_000):
    torch.manual_seed(0)
    prior = torch.full((size,), 1 / size)
    logits, labels = gaussians(prior, 2 * rows, gap=3.5)
    target = logits[rows:][torch.multinomial(any_mix(prior)[labels[rows:]], rows, True)]
    uq, times = LabelShiftUQ(seed=0).calibrate((logits[:rows], labels[:rows])), []
    for _ in range(3):
        marks = [time.process_time()]
        uq.adapt(target)
        marks.append(time.process_time())
        forecast = uq.forecast()
        for key in ("accuracy", "precision", "f1", "auroc", "confusion"):
            forecast[key]
            marks.append(time.process_time())
        times.append(np.diff(marks))
    return [f"{size:,}", *(f"{x:.3f}" for x in np.min(times, axis=0))]


INTRO = """
[The forecast](../checking.md) explains the figures. Simulations have {trials} trials a row, with
`include_top=False`. A trial on a file is the [shift trial](../benchmarks.md#data), with 4,000
source rows and 2,000 target rows; `default` and `sharp` are presets. That page credits the data.
"""
HELD = """## Intervals under label shift

Each cell is the share of nominal 95% intervals that held the truth, then their mean width. One
figure's share has a standard error of {error:.2f}; it is less where classes are pooled. Of
`confusion`, only cells that have rows in the population count. Precision and F1 are wide because
the mean includes classes that the target nearly lacks. On `fish`, whole fish are drawn: 500 for the
source and 250 for the target. The last five rows are an overconfident model of Gaussian classes:
two for the rare disease, and otherwise ten with a long tail."""
LABELLED = "With 100 labelled target rows besides, and `sharp`:"
SIMULATED = """## Errors beside NannyML

Mean absolute errors of three guesses at how the network's own softmax does: the forecast with
`calibration=None`, {peer}, and the source's own figures. CBPE calibrates on the source and assumes
that the calibration still holds, which label shift breaks. F1's error is the mean over classes
with at least 1% of the target; CBPE's F1 is read from its confusion matrix. AUROC is the mean over
all classes, on targets that have them all. The error of `confusion` is the total variation. CBPE is
not run beyond 20 classes, or where the source lacks a class.

Simulated label shift, with {targets} targets a row. A mild one has log weights of deviation 0.5."""
REAL = """Real shift: other sites, periods and people, at most six targets a file. The data and its
labels are by Moro, Cortez and Rita (bank); Olteanu, Vieweg and Castillo, with crowd workers
(crisis); the HIPC Lyoplate study (cytometry); Moody, Mark and the MIT-BIH cardiologists (ecg);
Harries (electricity); Kratzert and Mader (fish); NORC (gss); Zeldes and Georgetown's student
annotators (morphology); and the Portal Project (rodents)."""
REAL_HELD = """## Intervals under real shift

The same forecasts. Nothing is promised here. An interval holds if it comes within two binomial
standard errors of the counted figure."""
COST = """## Cost

CPU seconds on one core of {processor}, the least of three runs, with default options and 10,000
source and target rows. The last four are paid on first use."""


def processor():
    lines = Path("/proc/cpuinfo").read_text().splitlines() if Path("/proc/cpuinfo").exists() else []
    return next((x.split(": ")[1] for x in lines if x.startswith("model name")), "this machine")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=30)
    parser.add_argument("--files", nargs="+", help="only print these files' intervals")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    names, trials, results = args.files or file_names(), args.trials, {}
    for name in names:
        run, unit = (grouped_trials, " by group") if name == "fish" else (file_trials, "")
        for preset in PRESETS:
            results[f"{name}{unit}, {preset}"] = run(name, {"preset": preset}, trials)
    plain = [x for x in names if x != "fish"]
    labelled = {x: file_trials(x, {"preset": "sharp"}, trials, labels=100) for x in plain}
    if args.files:
        print_table(*held_table("", results | labelled)[1:])
        return
    results |= {name: synthetic_trials(*case, trials) for name, case in SYNTHETIC.items()}
    with_cbpe = installed("nannyml")
    peer = f"CBPE from NannyML {version('nannyml')}" if with_cbpe else "CBPE (not installed)"
    simulated, real = compare_simulated(plain, trials, with_cbpe), compare_real(with_cbpe)
    calls = ["classes", "adapt", "forecast", "precision", "f1", "auroc", "confusion"]
    tables = [
        held_table(HELD.format(error=(0.95 * 0.05 / trials) ** 0.5), results),
        held_table(LABELLED, labelled),
        error_table(SIMULATED.format(peer=peer, targets=5 * max(1, trials // 10)), simulated),
        error_table(REAL, real),
        held_table(REAL_HELD, real, COMPARED),
        confidence_table(results),
        (COST.format(processor=processor()), calls, [cost(size) for size in (10, 100, 1000)]),
    ]
    write_results("forecast", "Forecasts, measured", INTRO.format(trials=trials), tables)


if __name__ == "__main__":
    main()
