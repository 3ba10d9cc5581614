"""A class that the model lacks: with a few labelled rows of it, and with none."""

import os
import warnings
from pathlib import Path

import numpy as np
import torch
from table import write_results

from torch_lsuq import LabelShiftUQ

SHARE, BOUND, TARGET = 0.2, 0.1, 1000
# The file, the classes whose outputs are removed, the source's rows and the number of trials.
REAL = {"intents": ("other/intents", (), 4000, 20), "rodents": ("other/rodents", (), 3000, 100)}
MADE = {
    "cifar10": ("cifar10", (3,), 4000, 12),
    "pathmnist": ("pathmnist", (4,), 4000, 12),
    "fish": ("fish", (1,), 4000, 12),
    "cifar100": ("cifar100", range(10), 4000, 12),
}
EVIDENCE = ("50 in the source", "100 target labels", "none")
NO_SUCH_ROWS = "without the option or the class"
INTRO = f"""
The source is 4,000 random rows of known classes, or 3,000 for `rodents`. The target is {TARGET:,}
draws from the rest: {SHARE:.0%} of the other class, and the remainder at a mix from Dirichlet(1).
Figures are over all remaining rows, weighted to that mix. Sets aim at 90%, and policies at
`max_error={BOUND}` with 95% confidence; answering "other" for such a row is right. "Without the
option" adapts a plain wrapper to the same target, and "or the class" to one with no other row. The
share's error is the mean absolute one. Coverage comes with its standard error, and "short" counts
trials below 85%.
"""


def read(name, removed=()):
    data = np.load(Path(os.environ["LSUQ_DATA"], f"{name}.npz"))
    logits, labels = torch.from_numpy(data["logits"]), torch.from_numpy(data["labels"])
    kept = [k for k in range(logits.shape[1]) if k not in removed]
    new = torch.full((logits.shape[1] + 1,), len(kept))
    new[kept] = torch.arange(len(kept))
    return logits[:, kept], new[labels], data


def split(logits, labels, rows, seed, share=SHARE, concentration=1.0):
    """The source's known and other rows, the rest with their weights, and a target's indices."""
    torch.manual_seed(seed)
    size, order = logits.shape[1], torch.randperm(len(labels))
    known, other = order[labels[order] < size], order[labels[order] == size]
    rest = torch.cat([known[rows:], other[50:]])
    counts = labels[rest].bincount()
    mix = torch.from_numpy(np.random.default_rng(seed).dirichlet([concentration] * size))
    mix *= counts[:-1] > 0
    mix = torch.cat([(1 - share) * mix / mix.sum(), mix.new_tensor([share])])
    weights = (mix / counts)[labels[rest]]
    return known[:rows], other[:50], rest, weights, rest[torch.multinomial(weights, TARGET, True)]


def judged(uq, logits, labels, weights):
    sets, actions = uq(logits).sets, uq.policy(max_error=BOUND)(logits)
    held = torch.nn.functional.pad(sets, (0, 1)).gather(1, labels[:, None])[:, 0]
    answered = float(weights @ (actions >= 0).double())
    wrong = float(weights @ ((actions >= 0) & (actions != labels)).double())
    return {
        "coverage": float(weights @ held.double()),
        "size": float(weights @ sets.sum(dim=1).double()),
        "share": float(uq.target_prior[logits.shape[1] :].sum()),
        "answered": answered,
        "error": wrong / max(answered, 1e-12),
        "alarm": uq.diagnostics.label_shift_p_value < 0.01,
    }


def wrapper(preset, evidence, seed):
    return LabelShiftUQ(preset=preset, other_class=evidence and "other", seed=seed, progress=False)


def trial(logits, labels, rows, preset, evidence, seed):
    share, evidence = (0.0, None) if evidence == NO_SUCH_ROWS else (SHARE, evidence)
    source, other, rest, weights, target = split(logits, labels, rows, seed, share)
    if evidence == EVIDENCE[0]:
        source = torch.cat([source, other])[torch.randperm(rows + 50)]
    uq = wrapper(preset, evidence, seed).calibrate((logits[source], labels[source]))
    few = (logits[target[:100]], labels[target[:100]]) if evidence == EVIDENCE[1] else None
    return judged(uq.adapt(logits[target], labelled=few), logits[rest], labels[rest], weights)


def trials(files, cases):
    for name, (file, removed, rows, count) in files.items():
        logits, labels, _ = read(file, removed)
        for preset, kinds in cases.items():
            for evidence in kinds:
                runs = [trial(logits, labels, rows, preset, evidence, s) for s in range(count)]
                found = {key: np.array([run[key] for run in runs]) for key in runs[0]}
                coverage, error = found["coverage"], found["coverage"].std(ddof=1) / count**0.5
                yield [
                    name,
                    preset,
                    evidence or "without the option",
                    f"{coverage.mean():.3f} ± {error:.3f}",
                    f"{(coverage < 0.85).mean():.0%}",
                    f"{found['size'].mean():.2f}",
                    f"{abs(found['share'] - SHARE).mean():.3f}" * (evidence in EVIDENCE),
                    f"{found['answered'].mean():.0%}",
                    f"{(found['error'] > BOUND).sum()} of {count}",
                    f"{found['alarm'].mean():.0%}",
                ]


def without_a_new_class():
    for name, (file, removed, rows, _) in (REAL | MADE).items():
        (logits, labels, _), shares = read(file, removed), []
        for seed in range(5):
            source, _, _, _, target = split(logits, labels, rows, seed, 0.0, 0.3)
            uq = wrapper("sharp", "none", seed).calibrate((logits[source], labels[source]))
            targets = logits[target], logits[target] + 0.5 * torch.randn(logits.shape[1])
            shares.append([float(uq.adapt(x).target_prior[-1]) for x in targets])
        columns = zip(np.mean(shares, axis=0), np.max(shares, axis=0), strict=True)
        yield [name, *(f"{mean:.3f} ({most:.3f})" for mean, most in columns)]


def periods():
    logits, labels, data = read("other/rodents")
    source, size = torch.from_numpy(data["source"]), logits.shape[1]
    known = source & (labels < size)
    rows = logits[known], labels[known]
    plain, uq = (wrapper("sharp", x, 0).calibrate(rows) for x in (None, "none"))
    torch.manual_seed(0)
    for period in np.unique(data["domain"][~data["source"]]):
        own = torch.from_numpy(data["domain"] == period) & ~source
        order = own.nonzero()[:, 0][torch.randperm(int(own.sum()))]
        if len(order) < 200:
            continue
        x, y = logits[order], labels[order]
        even, cells = torch.full((len(y) - 100,), 1 / (len(y) - 100), dtype=torch.float64), []
        for model, few in ((plain, None), (uq, None), (uq, (x[:100], y[:100]))):
            found = judged(model.adapt(x, labelled=few), x[100:], y[100:], even)
            cells += [f"{found['share']:.2f}"] * (model is uq) + [f"{found['coverage']:.2f}"]
            cells.append(f"{found['error']:.2f} of {found['answered']:.0%}")
        yield [period, len(y), f"{(y == size).float().mean():.2f}", *cells]


def main():
    warnings.simplefilter("ignore")
    header = ["file", "preset", "labelled other rows", "coverage", "short", "set size"]
    header += ["share's error", "answered", "bound broken", "alarm"]
    by_period = ["period", "rows", "true share", "without: coverage", "errors"]
    by_period += ["no label: share", "coverage", "errors"]
    by_period += ["100 labels: share", "coverage", "errors"]
    cases = {"sharp": (NO_SUCH_ROWS, None, *EVIDENCE), "default": EVIDENCE[:1]}
    tables = [
        ("**A real other class.**", header, list(trials(REAL, cases))),
        (
            "**A class whose output was removed,** or ten of them for `cifar100`. The model was "
            "trained on it, unlike on a new class. The method was chosen on these files "
            "and, for one simplification, on `intents`.",
            header,
            list(trials(MADE, {"sharp": EVIDENCE})),
        ),
        (
            "**No new class, and no label.** The estimated share should be 0. Its mean over 5 "
            "trials is given, and its largest value. The mix is from Dirichlet(0.3), and drift "
            "adds a Gaussian offset of deviation 0.5 to each class's logit.",
            ["file", "strong shift", "strong shift and drift"],
            list(without_a_new_class()),
        ),
        (
            "**`rodents`, half-year by half-year.** A species arrived after the model was trained. "
            "The source is the file's own, without any other row. Each period is scored on all but "
            "its 100 labelled rows. Errors are among the answered rows, whose share follows.",
            by_period,
            list(periods()),
        ),
    ]
    write_results("other-class", "A class that the model lacks", INTRO, tables)


if __name__ == "__main__":
    main()
