"""What a few labelled target rows give on real shift. Writes docs/results/labels.md.

Reads LSUQ_DATA/natural. The columns for ppi_py need `pip install ppi-python`.
"""

import argparse
import re
import time
import warnings
from collections import defaultdict
from unittest import mock

import numpy as np
import torch
from real_trial import calibrated, read_real, real_files, scores
from scipy.stats import beta
from table import print_table, write_results
from trial import class_mix, mix_error, read

try:
    from ppi_py import ppi_mean_ci
except ImportError:
    ppi_mean_ci = None

INTRODUCTION = """
[theory.md](../theory.md) describes the method, and [benchmarks.md](../benchmarks.md) the machine
and the data's makers. Each file's source calibrates at alpha 0.1, with `include_top=False` and no
groups. For up to four of its real targets, `adapt` gets all rows, and the labels of some that are
drawn at random; the other rows are scored. There are {draws} draws with `preset="sharp"`, which is
meant unless another is named, and {fewer} with `"default"`. Over the files, sizes are geometric
means and the rest plain means. The run took {minutes:.0f} minutes on one core.
"""
SHARES = """95% intervals for shares of 5% or more

An interval held if it contains the figure counted on the whole target. "Labels alone" is the
forecast after `adapt(labelled=rows)`, and "Jeffreys" his interval on the plain count.
If ppi_py is installed, its `ppi_mean_ci` is given the probabilities of `adapt` without labels.
"""
ACCURACY = """95% intervals for the accuracy

As above. Jeffreys' interval counts rows that the refit has seen, which flatters it.
"""
QUEUE = """## The review queue

Up to four targets a file are thinned to 3,000 rows; those under 600 are left out. The least
confident tenth is labelled, and each other row with the chance that gives 100 more. Figures are
counted on the whole target, in {draws} draws. A cell is with `sample_weight` / without it. The
policy has `max_error=0.1`.
"""
ANSWERS = """## What labels do to a policy

`max_error=0.03` on files without shift: 3,000 source rows, and the rest as the target, in {draws}
draws. "Asked" is the median number of labels that the warning names when 60 give no policy, and
"enough" is how often that many gave one. Labelled rows are drawn with replacement.
"""
TRIED = """## Constants

Set size for the pseudo-count, else Brier score, over that at the value in use, with both numbers
of labels. The last column takes for each file the value that is best on the other files.
"""
LABELS, TARGETS, FAR_SHORT, COMMON = (20, 100), 4, 0.85, 0.05
# Each constant, the figure that judges it, and values other than the one in use.
CONSTANTS = {
    "pseudo-count, 1": ("conformal._counts.PSEUDO_COUNT", "size", (0.25, 4.0)),
    "bias deviations, (0.3, 1, 3)": (
        "calibration._base.BIAS_DEVIATIONS",
        "brier",
        ((1,), (0.1, 0.3, 1, 3)),
    ),
    "slope deviation, 0.5": ("calibration._base.SLOPE_DEVIATION", "brier", (0.25, 1.0)),
}
UNSHAPED = "torch_lsuq.conformal._counts.PSEUDO_COUNT", 1e12


def adapted(uq, logits, labels, rows, weights=None):
    """A fork that has these rows' labels, and whether it doubted that they are a random draw."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        site = uq.fork().adapt(logits, labelled=(logits[rows], labels[rows]), sample_weight=weights)
    return site, any("at random" in str(x.message) for x in caught)


def scored(uq, logits, labels):
    return scores(*uq(logits)[:2], labels)


def jeffreys(values):
    hits, rows = values.sum(axis=0), len(values)
    low, high = (beta.ppf(x, hits + 0.5, rows - hits + 0.5) for x in (0.025, 0.975))
    return np.where(hits > 0, low, 0), np.where(hits < rows, high, 1)


def intervals(site, alone, probs, logits, labels, rows, others):
    """Whether each method's 95% intervals held, and their widths. ``probs`` saw no label."""
    prediction, forecast = site(logits), site.forecast()
    predicted, common = prediction.probs.argmax(dim=1), class_mix(labels, probs.shape[1]) >= COMMON
    one_hot = torch.eye(logits.shape[1])[labels][:, common]
    values = torch.cat([(predicted == labels)[:, None], one_hot], dim=1).double().numpy()
    guesses = torch.cat([probs.gather(1, predicted[:, None]), probs[:, common]], dim=1).numpy()
    ends = {"jeffreys": jeffreys(values[rows])}
    for method, own in (("forecast", forecast), ("labels", alone.forecast())):
        pairs = zip(own["accuracy"][1:], own["class_mix"][1:], strict=True)
        ends[method] = [np.r_[x, y[common]] for x, y in pairs]
    if ppi_mean_ci is not None:
        columns = zip(values[rows].T, guesses[rows].T, guesses[others].T, strict=True)
        ends["ppi_py"] = np.hstack([ppi_mean_ci(*x, alpha=0.05) for x in columns]).clip(0, 1)
    true, found = values.mean(axis=0), {}
    for method, (low, high) in ends.items():
        true[0] = scored(alone if method == "labels" else site, logits, labels)["accuracy"]
        held = (low <= true) & (true <= high)
        for figure, at in (("accuracy", slice(1)), ("mix", slice(1, None))):
            found[f"{figure} held, {method}"] = held[at].mean()
            found[f"{figure} width, {method}"] = (high - low)[at].mean()
    for key, x in scores(prediction.sets[others], prediction.probs[others], labels[others]).items():
        if key in ("coverage", "brier"):
            found[f"{key} held"] = forecast[key].low <= x <= forecast[key].high
    return found


def run_target(uq, logits, labels, count, draws, tuning_draws, shaped):
    """Yields a dict of figures for each draw of the labelled rows, then one for chosen rows."""
    unlabelled, mix = uq.fork().adapt(logits), class_mix(labels, logits.shape[1])
    probs = unlabelled(logits).probs.double()
    for draw in range(draws):
        rows, others = torch.randperm(len(labels)).tensor_split([count])
        test = logits[others], labels[others]
        site, warned = adapted(uq, logits, labels, rows)
        found, before, base = (scored(x, *test) for x in (site, unlabelled, uq))
        alone = uq.fork().adapt(labelled=(logits[rows], labels[rows]))
        found |= intervals(site, alone, probs, logits, labels, rows, others) | {
            "short": found["coverage"] < FAR_SHORT,
            "coverage, no labels": before["coverage"],
            "short, no labels": before["coverage"] < FAR_SHORT,
            "size, no labels": before["size"],
            "brier, no labels": before["brier"],
            "coverage, uncorrected": base["coverage"],
            "short, uncorrected": base["coverage"] < FAR_SHORT,
            "brier, uncorrected": base["brier"],
            "error": mix_error(site.target_prior, mix),
            "error, no labels": mix_error(unlabelled.target_prior, mix),
            "error, counted": mix_error(class_mix(labels[rows], len(mix)), mix),
            "random": warned,
        }
        if shaped:
            with mock.patch(*UNSHAPED):
                found["size, unshaped"] = scored(adapted(uq, logits, labels, rows)[0], *test)[
                    "size"
                ]
        for name, (where, figure, values) in CONSTANTS.items() if draw < tuning_draws else ():
            for value in values:
                with mock.patch(f"torch_lsuq.{where}", value):
                    other = scored(adapted(uq, logits, labels, rows)[0], *test)
                found[name, value] = other[figure] / found[figure]
        yield found
    if tuning_draws:
        sure = logits.log_softmax(dim=1).amax(dim=1).argsort()
        orders = {"hardest": sure, "easiest": sure.flip(0), "sorted": labels.argsort(stable=True)}
        yield {name: adapted(uq, logits, labels, x[:count])[1] for name, x in orders.items()}


def run(paths, preset, draws, tuning_draws):
    """Lists of figures, by the number of labels, the file and the figure's key."""
    results = {count: {path.stem: defaultdict(list) for path in paths} for count in LABELS}
    for path in paths:
        torch.manual_seed(0)
        source, targets = read_real(path, TARGETS)
        uq = calibrated(source[:2], preset=preset)
        for count, files in results.items():
            for target in targets:
                for found in run_target(
                    uq, *target[:2], count, draws, tuning_draws, preset == "sharp"
                ):
                    for key, value in found.items():
                        files[path.stem][key].append(value)
    return results


def run_queue(uq, logits, labels, draws):
    """Yields the figures with weights and without, for each draw of the reviewed rows."""
    logits, labels = (
        x[torch.linspace(0, len(x) - 1, min(len(x), 3000)).long()] for x in (logits, labels)
    )
    chance, tenth = torch.ones(len(labels)), len(labels) // 10
    chance[logits.log_softmax(dim=1).amax(dim=1).argsort()[tenth:]] = 100 / (len(labels) - tenth)
    for _ in range(draws):
        rows, pair = torch.rand(len(labels)) < chance, []
        for weights in (1 / chance[rows], None):
            site, warned = adapted(uq, logits, labels, rows, weights)
            found, accuracy = scored(site, logits, labels), site.forecast()["accuracy"]
            policy = site.policy(max_error=0.1).evaluate((logits, labels))
            figures = {
                "coverage": found["coverage"],
                f"runs below {FAR_SHORT}": found["coverage"] < FAR_SHORT,
                "error of the mix": mix_error(
                    site.target_prior, class_mix(labels, logits.shape[1])
                ),
                "accuracy's interval held": accuracy.low <= found["accuracy"] <= accuracy.high,
                "its width": accuracy.high - accuracy.low,
                "answered": policy["answered"],
                "bound broken": policy["error"] > 0.1,
                "warned": warned,
            }
            pair.append(figures)
        yield pair


def queue_table(paths, draws):
    def means(pairs):
        return [
            [np.mean([float(x[side][key]) for x in pairs]) for side in (0, 1)]
            for key in pairs[0][0]
        ]

    found = {}
    for preset in ("sharp", "default"):
        files = {}
        for path in paths:
            torch.manual_seed(0)
            source, targets = read_real(path)
            targets = [x for x in targets if len(x[1]) >= 600]
            places = np.unique(np.linspace(0, len(targets) - 1, TARGETS).round().astype(int))
            uq = calibrated(source[:2], preset=preset)
            if pairs := [
                x for at in places if targets for x in run_queue(uq, *targets[at][:2], draws)
            ]:
                files[path.stem], names = means(pairs), list(pairs[0][0])
        found |= files if preset == "sharp" else {}
        found[f"**all, {preset}**"] = np.mean(list(files.values()), axis=0)
    rows = [[name, *("{:.3f} / {:.3f}".format(*x) for x in cells)] for name, cells in found.items()]
    return QUEUE.format(draws=draws), ["file", *names], rows


def answers(uq, target, count, **options):
    """The share answered with so many labels, and how many a warning asks for."""
    rows = torch.randint(len(target[1]), (count,))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        site = uq.fork(**options).adapt(
            target[0], labelled=tuple(x[rows] for x in target) if count else None
        )
        share = site.policy(max_error=0.03).evaluate(target)["answered"]
    asked = re.search(r"about ([\d,]+) labelled", " ".join(str(x.message) for x in caught))
    return share, asked and int(asked[1].replace(",", ""))


def answers_table(draws):
    rows = []
    for name in ("cifar10", "fish", "imdb", "pathmnist"):
        torch.manual_seed(0)
        data = read(name)
        source, target = (
            tuple(x[at] for x in data)
            for at in torch.randperm(len(data[1]))[:7000].tensor_split([3000])
        )
        uq, assumed = calibrated(source, preset="sharp"), {"assume": "label-shift"}
        cases = (0, assumed), (100, {}), (100, assumed)
        shares = [
            [answers(uq, target, n, **how)[0] for _ in range(draws if n else 1)] for n, how in cases
        ]
        asked = [x for x in (answers(uq, target, 60)[1] for _ in range(draws)) if x]
        enough = np.mean([answers(uq, target, x)[0] > 0 for x in asked])
        figures = *map(np.mean, shares), min(shares[-1])
        rows.append(
            [name, *(f"{x:.2f}" for x in figures), f"{np.median(asked):.0f}", f"{enough:.2f}"]
        )
    header = ["file", "answered, no labels", "100 labels", "and `assume`", "its worst draw"]
    return ANSWERS.format(draws=draws), [*header, "asked", "enough"], rows


def over_files(files, key):
    values = np.array([np.mean(found[key]) for found in files.values()])
    return np.exp(np.log(values).mean()) if key.startswith("size") else values.mean()


def table(caption, results, columns, form="{:.3f}", by_file=False):
    """``columns`` maps a heading to a figure's key. The files are those of the first preset."""
    rows, first = [], next(iter(results))
    columns = {k: x for k, x in columns.items() if x in next(iter(results[first][20].values()))}
    for count in LABELS:
        parts = {name: {name: found} for name, found in results[first][count].items() if by_file}
        parts |= {f"**all, {preset}**": found[count] for preset, found in results.items()}
        for name, files in parts.items():
            known = next(iter(files.values()))
            cells = (
                form.format(over_files(files, x)) if x in known else "" for x in columns.values()
            )
            rows.append([count, name, *cells])
    return f"## {caption}", ["labels", "file", *columns], rows


def constants_table(results):
    rows = []
    for name, (_, _, values) in CONSTANTS.items():
        cells = [[[np.mean(x[name, v]) for v in values] for x in r.values()] for r in results]
        others = np.mean(cells, axis=0)  # files by values
        every = np.c_[np.ones(len(others)), others]
        best = (every.sum(axis=0) - every).argmin(axis=1)
        tried = "; ".join(f"{v}: {x:.3f}" for v, x in zip(values, others.mean(axis=0), strict=True))
        rows.append([name, tried, f"{every[range(len(every)), best].mean():.3f}"])
    return TRIED, ["constant and its value", "other values", "leaving one file out"], rows


def tables(results):
    sets = {
        "coverage": "coverage",
        f"runs below {FAR_SHORT}": "short",
        "size": "size",
        "size if labels only set the threshold": "size, unshaped",
        "no labels: coverage": "coverage, no labels",
        f"no labels: runs below {FAR_SHORT}": "short, no labels",
        "no labels: size": "size, no labels",
        "before `adapt`: coverage": "coverage, uncorrected",
        f"before `adapt`: runs below {FAR_SHORT}": "short, uncorrected",
    }
    yield table("Sets", results, sets, by_file=True)
    probabilities = {
        "Brier score": "brier",
        "the same with no labels": "brier, no labels",
        "before `adapt`": "brier, uncorrected",
        "total variation of `target_prior`": "error",
        "with no labels": "error, no labels",
        "of counting the labels": "error, counted",
    }
    yield table("Probabilities and the mix", results, probabilities, by_file=True)
    methods = {
        "forecast": "forecast",
        "labels alone": "labels",
        "Jeffreys": "jeffreys",
        "ppi_py": "ppi_py",
    }
    for figure, caption in (("mix", SHARES), ("accuracy", ACCURACY)):
        columns = {
            f"{name}: {part}": f"{figure} {part}, {method}"
            for name, method in methods.items()
            for part in ("held", "width")
        }
        yield table(caption, results, columns)
    others = {"coverage": "coverage held", "Brier score": "brier held"}
    yield table("How often the forecast's other 95% intervals held", results, others)
    choices = {x: x for x in ("random", "hardest", "easiest")} | {"sorted by label": "sorted"}
    yield table("Warnings, by how the rows were chosen", results, choices, "{:.1%}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=4, help='half as many for "default"')
    parser.add_argument("--tuning-draws", type=int, default=1, help="of those, for the constants")
    parser.add_argument("--files", nargs="+", help="print these alone, and write no page")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    paths = [x for x in real_files() if not arguments.files or x.stem in arguments.files]
    draws, fewer = arguments.draws, max(1, arguments.draws // 2)
    results = {
        "sharp": run(paths, "sharp", draws, arguments.tuning_draws),
        "default": run(paths, "default", fewer, 0),
    }
    found = [*tables(results), queue_table(paths, draws), answers_table(3 * draws)]
    if arguments.tuning_draws:
        found.append(constants_table(results["sharp"].values()))
    if arguments.files:
        for _, header, rows in found:
            print_table(header, rows)
        return
    introduction = INTRODUCTION.format(draws=draws, fewer=fewer, minutes=time.process_time() / 60)
    write_results("labels", "Labelled target rows: results", introduction, found)


if __name__ == "__main__":
    main()
