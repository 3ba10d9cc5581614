"""Several labels a row: MultilabelShiftUQ beside a loop of two-class wrappers, and MAPIE.

MAPIE's column needs `pip install mapie`.
"""

import argparse
import time
import warnings
from collections import defaultdict
from importlib.metadata import version
from importlib.util import find_spec

import numpy as np
import torch
from real_trial import real_files
from table import write_results

from torch_lsuq import LabelShiftUQ, MultilabelShiftUQ

TARGET_ROWS, LABELLED, WITH_PEERS = 2000, 100, 9
INTRO = f"""
All aim at a recall of 90%. In the simulated trial the source is 4,000 random rows (2,000 of a small
file), and the target {TARGET_ROWS:,} draws from the rest. Their log weights, clipped to 3 either
way, are in turn `theta . y` with a standard normal `theta`, `log 8` on one label, or a Gaussian of
deviation 1.5 for each set of labels. Scores are over all remaining rows under those weights. In the
real trial, each later domain is a target. "Uncorrected" is the same wrapper before `adapt`. The
loop has one label-conditional `LabelShiftUQ` for each label.
A run falls short if its recall is below 88%. The method was designed on `chest` and `reuters`.
"""
ROWS = {
    "brier": "Brier score over uncorrected",
    "worst": "the same, in the worst run",
    "error": "error of the prevalences, in points",
    "counted": "the same, against the target's own counts",
    "unchanged": "error of the source's prevalences, in points",
    "alarm": "share of alarms (the loop: of its labels)",
    "held": "95% intervals that hold the prevalence",
    "each": "label-conditional: labels flagged",
    "each recall": "label-conditional: mean recall of a label",
    "each short": "label-conditional: runs that fall short",
    "size": "weighted: labels flagged",
    "recall": "weighted: a row's recall",
    "short": "weighted: runs that fall short",
    "plain recall": "weighted, uncorrected: a row's recall",
    "few size": f"weighted, {LABELLED} labelled rows: labels flagged",
    "few recall": f"weighted, {LABELLED} labelled rows: a row's recall",
    "few short": f"weighted, {LABELLED} labelled rows: runs that fall short",
    "few brier": f"{LABELLED} labelled rows: Brier score over uncorrected",
}


def by_row(sets, y, w, prefix=""):
    count = y.sum(1)
    recall = float(w @ ((sets * y).sum(1) / count.clamp_min(1)) / w[count > 0].sum())
    found = {"size": float(w @ sets.float().sum(1)), "recall": recall, "short": recall < 0.88}
    return {prefix + key: x for key, x in found.items()}


def by_label(sets, y, w):
    recall = float((w @ (sets * y) / (w @ y)).nanmean())
    return {
        "each": float(w @ sets.float().sum(1)),
        "each recall": recall,
        "each short": recall < 0.88,
    }


def corrected(probs, before, rates, target, test):
    _, y, w = test
    ratio = float(w @ (probs - y).square().sum(1) / (w @ (before - y).square().sum(1)))
    errors = (100 * float((rates - x).abs().mean()) for x in (w @ y, target[1].mean(0)))
    return {"brier": ratio, "worst": ratio} | dict(zip(("error", "counted"), errors, strict=True))


def joint(source, target, test):
    z, y, w = test
    groups = {"group_fn": lambda batch: batch[2]} if len(source) > 2 else {}
    plain = MultilabelShiftUQ(method="weighted", **groups).calibrate(source)
    uq, before = plain.fork().adapt(target), plain(z)
    found = corrected(uq(z).probs, before.probs, uq.target_prior, target, test)
    found |= by_row(uq(z).sets, y, w) | by_row(before.sets, y, w, "plain ")
    found |= by_label(plain.fork(method="label-conditional")(z).sets, y, w)
    _, low, high = uq.forecast().per_label["prevalence"]
    found |= {"alarm": uq.alarm, "held": float(((low <= w @ y) & (w @ y <= high)).float().mean())}
    found["unchanged"] = 100 * float((plain.target_prior - w @ y).abs().mean())
    few = torch.randperm(len(target[0]))[:LABELLED]
    uq.adapt(target, labelled=tuple(x[few] for x in target))
    if target[0] is z:  # a real domain is scored on its other rows
        w = w.index_fill(0, few, 0) / (1 - w[few].sum())
    sets, probs, _ = uq(z)
    brier = corrected(probs, before.probs, uq.target_prior, target, (z, y, w))["brier"]
    return found | by_row(sets, y, w, "few ") | {"few brier": brier}


def loop(source, target, test):
    columns = []
    for k, z in enumerate(test[0].T):
        uq = LabelShiftUQ(method="label-conditional", include_top=False, score="lac")
        before = uq.calibrate((source[0][:, k], source[1][:, k].long()))(z).probs
        sets, probs, _ = uq.adapt(target[0][:, k])(z)
        alarm = uq.diagnostics.set_guarantee.startswith("none")
        columns.append(
            (sets[:, 1], probs[:, 1], before[:, 1], uq.target_prior[1], torch.tensor(alarm))
        )
    sets, probs, before, rates, alarms = (torch.stack(x, -1) for x in zip(*columns, strict=True))
    found = corrected(probs, before, rates, target, test) | by_label(sets, *test[1:])
    return found | {"alarm": float(alarms.float().mean())}


def mapie(source, target, test):
    from mapie.risk_control import MultiLabelClassificationController

    grid = 1 / (1 + np.exp(-np.linspace(-7, 1, 41)))  # finer than its own near 0
    control = MultiLabelClassificationController(lambda probs: probs, predict_params=grid)
    kept = source[1].any(1)  # it refuses rows without a label
    control.calibrate(source[0][kept].sigmoid().numpy(), source[1][kept].long().numpy())
    sets = control.predict(test[0].sigmoid().numpy())[:, :, 0]
    return by_row(torch.as_tensor(sets), *test[1:])


def simulated(z, y, trials):
    kinds = y.unique(dim=0, return_inverse=True)[1]
    for trial in range(trials):
        torch.manual_seed(trial)
        source, rest = torch.randperm(len(z)).tensor_split([4000 if len(z) > 10_000 else 2000])
        logs = (
            y @ torch.randn(y.shape[1]),
            np.log(8) * y[:, torch.randint(y.shape[1], ())],
            1.5 * torch.randn(int(kinds.max()) + 1)[kinds],
        )
        w = logs[trial % 3].clamp(-3, 3)[rest].softmax(0)
        target = rest[torch.multinomial(w, TARGET_ROWS, True)]
        yield (z[source], y[source]), (z[target], y[target]), (z[rest], y[rest], w)


def real(z, y, data):
    columns = [z, y, *([data["group"]] if "group" in data else [])]
    for domain in data["domain"][~data["source"]].unique():
        target = tuple(x[(data["domain"] == domain) & ~data["source"]] for x in columns)
        even = torch.ones(len(target[0])) / len(target[0])
        yield tuple(x[data["source"]] for x in columns), target, (*target[:2], even)


def measured(runs, with_peers):
    """Each way's figures, run by run. The slow peers take only the first runs."""
    found, peers = defaultdict(list), {", a loop": loop, ", MAPIE": find_spec("mapie") and mapie}
    for number, run in enumerate(runs):
        for way, fit in ({"": joint} | (peers if number < with_peers else {})).items():
            if fit:
                found[way].append(fit(*run))
    return found


def table(files, runs=None):
    """Of the first ``runs`` of each way that has so many."""
    found = {
        f"`{name}`{way}": {key: [x[key] for x in each[:runs]] for key in each[0]}
        for name, ways in files.items()
        for way, each in ways.items()
        if len(each) >= (runs or len(ways[""]))
    }

    def cell(key, values):
        return f"{(max if key == 'worst' else np.mean)(values):.3f}" if values else ""

    rows = [
        [words, *(cell(key, x.get(key)) for x in found.values())] for key, words in ROWS.items()
    ]
    return ["", *found], rows


def timing(size=1000, sampled=40):
    def draw(rows, rates):
        y = torch.rand(rows, size) < rates
        return 3 * y - 4 + torch.randn(rows, size), y.long()

    rates = 0.005 + 0.03 * torch.rand(size)
    source, target = draw(4000, rates), draw(TARGET_ROWS, rates * (0.5 * torch.randn(size)).exp())
    start = time.process_time()
    MultilabelShiftUQ().calibrate(source).adapt(target[0])
    middle = time.process_time()
    for k in range(sampled):
        uq = LabelShiftUQ(method="label-conditional").calibrate(tuple(x[:, k] for x in source))
        uq.adapt(target[0][:, k])
    own, looped = middle - start, (time.process_time() - middle) * size / sampled
    return (
        f"For {size:,} synthetic labels and 4,000 source rows, `calibrate` and `adapt` took "
        f"{own:.1f} s of one core. The loop takes {looped:.0f} s, scaled up from {sampled} labels."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=60)
    trials = parser.parse_args().trials
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    shifted, domains = {}, {}
    for path in real_files("multilabel"):
        data = {name: torch.from_numpy(x) for name, x in np.load(path).items()}
        z, y = data["logits"], data["labels"].float()
        shifted[path.stem] = measured(simulated(z, y, trials), WITH_PEERS)
        domains[path.stem] = measured(real(z, y, data), np.inf)
    tables = [
        (f"## Simulated label shift, {trials} trials", *table(shifted)),
        (f"## The first {WITH_PEERS} of those, beside the others", *table(shifted, WITH_PEERS)),
        ("## Real domains", *table(domains)),
    ]
    peer = (
        f" MAPIE is {version('mapie')}, with conformal risk control." if find_spec("mapie") else ""
    )
    write_results(
        "multilabel", "Several labels a row", f"{INTRO.strip()}{peer}\n\n{timing()}", tables
    )


if __name__ == "__main__":
    main()
