"""How often a policy's bound breaks, and what it gets done. Writes docs/results/policy.md.

Reads LSUQ_DATA and its natural/. The rows for MAPIE need `pip install mapie`.
"""

import argparse
import time
import warnings
from collections import defaultdict

import numpy as np
import torch
from peers import installed
from real_trial import calibrated, read_real, real_files
from table import write_results
from trial import draw_trial, read

from torch_lsuq import ABSTAIN, LabelShiftUQ

INTRODUCTION = """
[decisions.md](../decisions.md) describes policies, and [benchmarks.md](../benchmarks.md) the
machine, the trials and the data's makers. Every bound has confidence 0.95. The run took
{minutes:.0f} minutes on one core.

Each file has {trials} shift trials, so a break rate of 5% has a standard error of {error:.1%}. A
trial's figures are exact: they are over the whole file, weighted to the target's mix. "sharp" and
"default" are the presets, with 4,000 source rows and 2,000 unlabelled target rows. The class whose
recall or precision is asked for changes from trial to trial. A policy that answers or flags nothing
breaks no bound.

MAPIE is its `BinaryClassificationController` (Learn then Test, with Holm's correction) on all
source rows and the model's softmax, with a cutoff at each percentile of the source's scores. For
`max_error` it controls the precision of "the top label is right". It promises nothing under shift.
"""
ERROR = """## `max_error`

The share of trials that broke the bound, then the mean share answered. In brackets, that over the
mean for the best cutoff in hindsight on the same probabilities. "Trusting" takes the cutoff at
which sharp's probabilities on the target expect the bound to be just met.
"""
RECALL = """## `recall` of 0.9

The share of trials that broke it, then the mean share of the other classes' rows that were flagged.
"No target" is sharp without `adapt`.
"""
PRECISION = """## `precision` of 0.9

The share of trials that broke it, then the mean recall. In many trials the class is too rare for
any cutoff to show that precision.
"""
COSTS = """## `costs`

The mean cost of a row. A mistake on a row of an odd-numbered class costs 5, any other mistake 1,
and abstaining 0.5. Each method takes the action of least expected cost under its own probabilities.
"Shift-blind" is sharp without `adapt`. In brackets, the share of trials that cost over 5% more than
shift-blind.
"""
REAL = """## Real shift

With sharp, on real other sites and periods: `max_error=0.1`, and a recall and a precision of 0.8
for the source's second commonest class. Without labels there are up to six targets a file. With 100
labels there are up to four, with {draws} draws each, and the other rows are scored. A bound broke
if the figure counted on the target is beyond it, by however little. Each cell is the share of
targets on which it broke, then the share answered, the share flagged or the recall; all are means
over the files.
"""
BY_FILE = "The same for each file: the share that broke without labels, then with 100."
MAX_ERRORS = {"retinopathy": 0.1, "pathmnist": 0.02, "imdb": 0.02, "cifar100": 0.05}
KINDS = ("max_error", "recall", "precision")
PRESETS, LABELS, ABSTAIN_COST = ("sharp", "default"), 100, 0.5
MAPIE = installed("mapie")


def mapie_actions(kind, level, k, source, logits):
    from mapie.risk_control import BinaryClassificationController

    def scores(logits):
        probs = torch.as_tensor(logits).double().softmax(dim=1)
        own = probs.amax(dim=1) if kind == "max_error" else probs[:, k]
        return torch.stack([1 - own, own], dim=1).numpy()

    wanted = source[1] == (source[0].argmax(dim=1) if kind == "max_error" else k)
    risk = ("precision", 1 - level) if kind == "max_error" else (kind, level)
    grid = np.unique(np.percentile(scores(source[0])[:, 1], range(100)))
    control = BinaryClassificationController(scores, *risk, 0.95, list_predict_params=grid)
    cutoff = control.calibrate(source[0].numpy(), wanted.long().numpy()).best_predict_param
    if cutoff is None:  # the safe side, as a policy takes it
        cutoff = 0 if kind == "recall" else 2
    chosen = torch.from_numpy(scores(logits)[:, 1] >= cutoff)
    return torch.where(chosen, logits.argmax(dim=1) if kind == "max_error" else k, ABSTAIN)


def policy_of(uq, kind, level, k):
    return uq.policy(**{kind: level if kind == "max_error" else {k: level}})


def judged(kind, level, k, actions, labels, mass):
    """Whether the bound broke, the share of rows chosen, and of class k's and the others'."""
    chosen = actions != ABSTAIN if kind == "max_error" else actions == k
    total, right = mass[chosen].sum(), mass[chosen & (actions == labels)].sum()
    own, others = (chosen[x].double().mean().nan_to_num(1) for x in (labels == k, labels != k))
    broke = {
        "max_error": total - right > level * total,
        "recall": own < level,
        "precision": right < level * total,
    }
    return [float(x) for x in (broke[kind], total / mass.sum(), own, others)]


def best_share(probs, labels, mass, error):
    sureness, top = probs.max(dim=1)
    sureness, order = sureness.sort(descending=True)
    answered, wrong = mass[order].cumsum(0), (mass * (top != labels))[order].cumsum(0)
    last_of_ties = sureness.diff(append=torch.zeros(1)) < 0
    return float((answered * (last_of_ties & (wrong <= error * answered))).max() / mass.sum())


def trusting_actions(uq, target, logits, error):
    sureness = uq(target).probs.amax(dim=1).sort(descending=True).values
    allowed = sureness[(1 - error - sureness).cumsum(0) <= 0]
    own, top = uq(logits).probs.max(dim=1)
    return top.where(own >= (allowed[-1] if len(allowed) else 2), ABSTAIN)


def shift_trial(logits, labels, error, seed):
    trial, size, found = draw_trial(logits, labels), logits.shape[1], {}
    k, mass = seed % size, trial.weights[labels].double()
    blind = {x: LabelShiftUQ(seed=seed, preset=x).calibrate(trial.source) for x in PRESETS}
    wrappers = {name: uq.fork().adapt(trial.target) for name, uq in blind.items()}
    for kind, level in zip(KINDS, (error, 0.9, 0.9), strict=True):
        actions = {name: policy_of(uq, kind, level, k)(logits) for name, uq in wrappers.items()}
        if kind == "recall":
            actions["no target"] = policy_of(blind["sharp"], kind, level, k)(logits)
        elif kind == "max_error":
            actions["trusting"] = trusting_actions(wrappers["sharp"], trial.target, logits, error)
        if MAPIE:
            actions["MAPIE"] = mapie_actions(kind, level, k, trial.source, logits)
        found |= {(kind, x): judged(kind, level, k, actions[x], labels, mass) for x in actions}
    for name, uq in wrappers.items():
        found["best", name] = [best_share(uq(logits).probs, labels, mass, error)]

    costs = (1 + 4 * (torch.arange(size) % 2))[:, None] * (1 - torch.eye(size))
    priced = torch.nn.functional.pad(costs, (0, 1), value=ABSTAIN_COST)
    actions = {"softmax": (logits.softmax(dim=1) @ priced).argmin(dim=1)}
    for name, uq in {"shift-blind": blind["sharp"], **wrappers}.items():
        actions[name] = uq.policy(costs=costs, abstain_cost=ABSTAIN_COST)(logits)
    paid = {x: float(priced[labels, actions[x]].double() @ mass / mass.sum()) for x in actions}
    return found | {("costs", x): [paid[x], paid[x] > 1.05 * paid["shift-blind"]] for x in paid}


def means(results):
    keys = dict.fromkeys(key for x in results for key in x)
    return {key: np.mean([x[key] for x in results if key in x], axis=0) for key in keys}


def shift_tables(trials):
    files = {}
    for name, error in MAX_ERRORS.items():
        torch.manual_seed(0)
        files[name] = means([shift_trial(*read(name), error, seed) for seed in range(trials)])

    def of_error(found, method):
        broke, answered = found["max_error", method][:2]
        best = f" ({answered / found['best', method][0]:.0%})" if method in PRESETS else ""
        return f"{broke:.0%} / {answered:.2f}{best}"

    cells = {
        "max_error": (ERROR, of_error),
        "recall": (RECALL, lambda x, method: "{0:.0%} / {3:.2f}".format(*x["recall", method])),
        "precision": (PRECISION, lambda x, way: "{0:.0%} / {2:.2f}".format(*x["precision", way])),
        "costs": (COSTS, lambda x, method: "{:.3f} ({:.0%})".format(*x["costs", method])),
    }
    for kind, (caption, cell) in cells.items():
        header = [
            f"{x} at {error}" if kind == "max_error" else x for x, error in MAX_ERRORS.items()
        ]
        methods = [method for own, method in files["imdb"] if own == kind]
        yield caption, ["", *header], [[x, *(cell(f, x) for f in files.values())] for x in methods]


def real_file(path, draws):
    source, targets = read_real(path, 6)
    k, found = int(source[1].bincount().argsort(descending=True)[1]), defaultdict(list)
    aims = list(zip(KINDS, (0.1, 0.8, 0.8), strict=True))

    def add(method, kind, level, actions, labels):
        found[kind, method].append(judged(kind, level, k, actions, labels, torch.ones(len(labels))))

    blind = calibrated(source, preset="sharp")
    unadapted = {kind: policy_of(blind, kind, level, k) for kind, level in aims}
    for target in targets:
        uq, (logits, labels) = blind.fork().adapt(target), target[:2]
        for kind, level in aims:
            if MAPIE:
                add("MAPIE", kind, level, mapie_actions(kind, level, k, source, logits), labels)
            add("without `adapt`", kind, level, unadapted[kind](logits), labels)
            policy = policy_of(uq, kind, level, k)
            add("no labels", kind, level, policy(logits), labels)
            if not any(x in repr(policy) for x in ("guarantee: none", "signs of drift")):
                add("no labels, where it sees no drift", kind, level, policy(logits), labels)
    uq = calibrated(source[:2], preset="sharp")
    for logits, labels, *_ in read_real(path, 4)[1] * draws:
        few, rest = torch.randperm(len(labels)).tensor_split([LABELS])
        uq.adapt(logits, labelled=(logits[few], labels[few]))
        for kind, level in aims:
            actions = policy_of(uq, kind, level, k)(logits[rest])
            add(f"{LABELS} labels", kind, level, actions, labels[rest])
    return found


def real_tables(draws):
    torch.manual_seed(0)
    runs = {path.stem: real_file(path, draws) for path in real_files()}
    files = {
        name: {key: np.mean(x, axis=0) for key, x in run.items()} for name, run in runs.items()
    }
    overall, header, rows = means(list(files.values())), [f"`{x}`" for x in KINDS], []
    for method in [method for kind, method in overall if kind == "max_error"]:
        count = sum(len(run.get(("max_error", method), ())) for run in runs.values())
        found = [(overall[x, method][0], overall[x, method][1 + (x == "precision")]) for x in KINDS]
        rows.append([method, count, *("{:.0%} / {:.2f}".format(*x) for x in found)])
    yield REAL.format(draws=draws), ["", "runs", *header], rows
    both = ("no labels", f"{LABELS} labels")
    rows = [
        [name, *(" / ".join(f"{found[kind, x][0]:.0%}" for x in both) for kind in KINDS)]
        for name, found in files.items()
    ]
    yield BY_FILE, ["", *header], rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--draws", type=int, default=3)
    options, start = parser.parse_args(), time.process_time()
    warnings.simplefilter("ignore")
    tables = [*shift_tables(options.trials), *real_tables(options.draws)]
    intro = INTRODUCTION.format(
        minutes=(time.process_time() - start) / 60,
        trials=options.trials,
        error=(0.05 * 0.95 / options.trials) ** 0.5,
    )
    write_results("policy", "Policies", intro, tables)


if __name__ == "__main__":
    main()
