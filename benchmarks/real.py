"""The real-shift trial on every target in LSUQ_DATA, beside not correcting and beside EM."""

import argparse
import warnings

import numpy as np
import torch
from peers import abstention_em, installed
from real_trial import calibrated, mean_of, read_real, real_files, run_target, scores
from table import write_results
from trial import class_mix, mix_error

WRAPPERS = {
    "default": {},
    "sharp": {"preset": "sharp"},
    "sharp, assumed": {"preset": "sharp", "assume": "label-shift"},
    "paper": {"preset": "paper"},
}
INTRO = """
Each file is calibrated once on its source, with `group_fn` where it has groups, `alpha=0.1` and
`include_top=False`. It is then adapted to each target of 200 rows or more, without labels, and
scored there. Figures are means over a file's targets, then over files; set sizes take the geometric
mean. "Not corrected" is the same wrapper before `adapt`. EM is abstention's, after its
bias-corrected temperature scaling, and is compared with that scaling alone.
[Benchmarks](../benchmarks.md#data) credits the data.

The other columns are presets, and "assumed" adds `assume="label-shift"`. That column and `"paper"`
take the whole change for label shift, which it seldom is in these files.
"""


def run_em(source, targets):
    fitted, found = abstention_em(*source[:2]), []
    for logits, labels, *_ in targets:
        before, after = fitted(logits)
        brier = [scores(logits > 0, x, labels)["brier"] for x in (after, before)]
        error = mix_error(after.mean(dim=0), class_mix(labels, logits.shape[1]))
        found.append({"brier": brier[0], "uncorrected brier": brier[1], "mix error": error})
    return found


def run_file(path, most_targets, with_em):
    """Each method's figures on each target."""
    source, targets = read_real(path, most_targets)
    wrappers = {name: calibrated(source, **options) for name, options in WRAPPERS.items()}
    found = {name: [run_target(uq, x) for x in targets] for name, uq in wrappers.items()}
    return found | ({"EM": run_em(source, targets)} if with_em else {})


def summary(files):
    """One method's column, from its figures on each target of each file."""
    means = [mean_of(targets) for targets in files]
    every = [target for targets in files for target in targets]
    ratios, overall = [x["brier"] / x["uncorrected brier"] for x in means], mean_of(means)
    harmed = np.mean([x["brier"] > 1.05 * x["uncorrected brier"] for x in every])
    column = {
        "Brier score over not correcting: mean": f"{np.mean(ratios):.3f}",
        "the best file": f"{min(ratios):.3f}",
        "the worst file": f"{max(ratios):.3f}",
        "targets where it is over 1.05": f"{harmed:.0%}",
        "error of the class mix (total variation)": f"{overall['mix error']:.3f}",
    }
    if "coverage" not in overall:
        return column
    short = [np.mean([x[k] < 0.85 for x in every]) for k in ("coverage", "uncorrected coverage")]
    sizes = np.exp(np.mean([np.log(x["size"] / x["uncorrected size"]) for x in means]))
    worst = min(x["coverage"] - x["uncorrected coverage"] for x in means)
    source_error = overall["source's mix error"]
    return column | {
        "error of the source's mix": f"{source_error:.3f}",
        "coverage (not corrected)": "{coverage:.3f} ({uncorrected coverage:.3f})".format(**overall),
        "targets covered below 0.85 (not corrected)": "{:.0%} ({:.0%})".format(*short),
        "coverage less the uncorrected one's, worst file": f"{worst:+.3f}",
        "set size over not correcting": f"{sizes:.2f}",
        "targets with an alarm": f"{overall['alarm']:.0%}",
        "95% intervals of coverage that hold": f"{overall['coverage holds']:.0%}",
        "95% intervals of accuracy that hold": f"{overall['accuracy holds']:.0%}",
        "mean width of the latter": f"{overall['accuracy width']:.2f}",
    }


def by_file(results, methods, caption, form):
    rows = [
        [name, len(found["sharp"]), *(form.format(**mean_of(found[x])) for x in methods)]
        for name, found in results.items()
    ]
    return caption, ["file", "targets", *methods], rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--targets", type=int, help="at most so many a file; by default all")
    parser.add_argument("--page", default="real", help="the page to write in docs/results")
    parser.add_argument("--title", default="Real shift")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    with_em, paths, hard = installed("abstention"), real_files(), real_files("hard", needed=False)
    results = {x.stem: run_file(x, arguments.targets, with_em) for x in paths + hard}
    methods = list(results[paths[0].stem])
    columns = [summary([results[x.stem][method] for x in paths]) for method in methods]
    rows = [[key, *(column.get(key, "") for column in columns)] for key in columns[0]]
    apart = "".join(f" `{x.stem}` stands outside these means." for x in hard)
    caption = (
        f"## All {len(paths)} files\n\nAn interval holds if it comes within two standard errors "
        f"of the counted figure.{apart}"
    )
    tables = [
        (caption, ["", *methods], rows),
        by_file(
            results,
            methods,
            "## Brier score\n\nNot corrected, then corrected.",
            "{uncorrected brier:.3f} → {brier:.3f}",
        ),
        by_file(
            results,
            WRAPPERS,
            "## Coverage / set size\n\nNot corrected, then corrected.",
            "{uncorrected coverage:.2f} / {uncorrected size:.2f} → {coverage:.2f} / {size:.2f}",
        ),
        by_file(results, methods, "## Error of the class mix", "{mix error:.3f}"),
    ]
    write_results(arguments.page, arguments.title, INTRO, tables)


if __name__ == "__main__":
    main()
