"""The history trial: each real site or period in turn, with labelled rows of the others."""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from real_trial import holds, mean_of, read_real, real_files, scores
from table import write_results

from torch_lsuq import LabelShiftUQ

ROWS, MOST_SITES, MOST_TARGETS, LABELS = 400, 24, 12, 20
IN_TIME = ("bank", "crisis", "electricity", "gss", "rodents")
INTRO = f"""
The wrapper has `preset="sharp"` and aims at 90%. For each file with four targets or more, up to
{MOST_TARGETS} targets are taken. A target's history is {ROWS} random labelled rows from each other
target, {MOST_SITES} at most, and the target itself gives no label. Figures are averaged over
targets and then over files; sizes are geometric means. "Pooled" calibrates on the history's rows
as one source. "In order" uses only earlier periods, from the fourth on, on the five files whose
targets follow time. An interval holds if it comes within two standard errors of the counted
accuracy. The method's constants were chosen on the nine real data sets, not on further files.
"""


def sampled(target, rows):
    index = torch.randperm(len(target[1]))
    return tuple(x[index[:rows]] for x in target[:2]), tuple(x[index[rows:]] for x in target[:2])


def judged(uq, plain, target, test=None):
    """The figures of a wrapper that is adapted to ``target``. ``plain`` is not adapted."""
    logits, labels = (test or target)[:2]
    found = scores(*uq(logits)[:2], labels)
    truth = labels.bincount(minlength=logits.shape[1]) / len(labels)
    ahead, policy = uq.forecast()["accuracy"], uq.policy(max_error=0.1).evaluate((logits, labels))
    return found | {
        "below": found["coverage"] < 0.85,
        "reached": found["coverage"] >= 0.9,
        "plain": scores(*plain(logits)[:2], labels)["brier"],
        "mix": (uq.target_prior - truth).abs().sum() / 2,
        "holds": holds(ahead, found["accuracy"], len(labels)),
        "width": ahead.high - ahead.low,
        "breaks": policy["error"] > 0.1,
        "answered": policy["answered"],
        "alarm": uq is not plain and uq.diagnostics.label_shift_p_value < 0.01,
    }


def run_target(uq, sites, target, ordered, more):
    learnt = uq.fork().add_history(dict(enumerate(sites)), ordered=ordered).adapt(target)
    found = {"not corrected": uq, "no history": uq.fork().adapt(target), "history": learnt}
    if more:
        pooled = LabelShiftUQ(preset="sharp", seed=0, progress=False)
        found["pooled"] = pooled.calibrate(tuple(map(torch.cat, zip(*sites, strict=True))))
        found["pooled"].adapt(target[0])
        found["history, `confidence=0.8`"] = learnt.fork(confidence=0.8)
        found["3 sites"] = uq.fork().add_history(dict(enumerate(sites[-3:]))).adapt(target)
        few = {s: (x[:50], y[:50]) for s, (x, y) in enumerate(sites[-5:])}
        found["5 sites of 50 labels"] = uq.fork().add_history(few).adapt(target)
    found = {name: judged(x, uq, target) for name, x in found.items()}
    if more:
        labelled, rest = sampled(target, LABELS)
        for name, x in ((f"{LABELS} labels", uq), (f"history and {LABELS} labels", learnt)):
            twin = x.fork(group_fn=None).adapt(target[0], labelled=labelled)
            found[name] = judged(twin, uq, target, rest)
    return found


def run_file(path, ordered=False, more=False, most=MOST_TARGETS):
    """Each way's mean figures; nothing if the file has too few targets."""
    source, targets = read_real(path)
    if len(targets) < 4:
        return None
    torch.manual_seed(0)
    groups = {"group_fn": lambda batch: batch[2]} if len(source) == 3 else {}
    uq = LabelShiftUQ(preset="sharp", seed=0, progress=False, **groups).calibrate(source)
    uq = uq.fork(group_fn=None)
    sites, first, found = [sampled(x, ROWS)[0] for x in targets], 3 * ordered, []
    for place in np.linspace(first, len(targets) - 1, min(most, len(targets) - first)).round():
        place = int(place)
        others = sites[:place] if ordered else sites[:place] + sites[place + 1 :]
        found.append(run_target(uq, others[-MOST_SITES:], targets[place], ordered, more))
    return {name: mean_of([x[name] for x in found]) for name in found[0]}


def summary(files):
    mean, ratios = mean_of(files), [x["brier"] / x["plain"] for x in files]
    return [
        f"{mean['coverage']:.3f} ({min(x['coverage'] for x in files):.2f})",
        f"{mean['below']:.0%} / {mean['reached']:.0%}",
        f"{np.exp(np.mean(np.log([x['size'] for x in files]))):.2f}",
        f"{np.mean(ratios):.3f} ({max(ratios):.2f})",
        f"{mean['mix']:.3f}",
        f"{mean['holds']:.0%} / {mean['width']:.2f}",
        f"{mean['breaks']:.0%} / {mean['answered']:.2f}",
        f"{mean['alarm']:.0%}",
    ]


HEADER = [
    "",
    "coverage (worst file)",
    "targets below 0.85 / at 0.9",
    "set size",
    "Brier over uncorrected (worst file)",
    "error of the mix",
    "accuracy intervals: hold / width",
    "`max_error=0.1`: breaks / answered",
    "alarms",
]


def by_way(files):
    files = [x for x in files if x]
    return HEADER, [[name, *summary([x[name] for x in files])] for name in files[0]]


def cost():
    """``add_history`` and ``backtest`` on 24 sites of 400 rows and 10 classes, in plain adapts."""

    def draw(rows):
        labels = torch.multinomial(torch.randn(10).div(2).exp(), rows, replacement=True)
        return 2.5 * (torch.randn(rows, 10) + 2.5 * torch.eye(10)[labels]), labels

    def seconds(work):
        times = []
        for _ in range(10):
            start = time.process_time()
            work()
            times.append(time.process_time() - start)
        return min(times)

    uq = LabelShiftUQ(preset="sharp", seed=0, progress=False).calibrate(draw(4000))
    sites, target = {s: draw(ROWS) for s in range(MOST_SITES)}, draw(2000)[0]
    both = seconds(lambda: uq.fork().add_history(sites).backtest())
    return both, seconds(lambda: uq.fork().adapt(target))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--further", help="a folder from benchmarks/fresh_data.py")
    further = parser.parse_args().further
    warnings.simplefilter("ignore")
    files = {path.stem: run_file(path, more=True) for path in real_files()}
    in_time = [run_file(x, ordered=True) for x in real_files() if x.stem in IN_TIME]
    each = [[name, *summary([x["history"]])] for name, x in files.items() if x]
    tables = [
        ("## The real data sets", *by_way(files.values())),
        ("## In order", *by_way(in_time)),
        ("## Each file, with a history", HEADER, each),
    ]
    if further:
        paths = sorted(Path(further).glob("natural/*.npz"))
        tables.append(("## Further files", *by_way(map(run_file, paths))))
    both, one = cost()
    timing = (
        f"With 24 sites of {ROWS} rows and 10 classes, `add_history` and `backtest` together took "
        f"{both:.2f} s of one core, as long as {both / one:.0f} calls of `adapt` on 2,000 rows."
    )
    write_results(
        "history", "Learning from earlier sites and periods", f"{INTRO}\n{timing}", tables
    )


if __name__ == "__main__":
    main()
