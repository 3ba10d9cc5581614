"""Runs the scripts under examples/, and writes their figures as pages of results.

The wines and the CoNLL files are read from the folder that LSUQ_DATA names.
"""

import argparse
import os
import sys
from importlib import import_module
from pathlib import Path

from table import write_results

EXAMPLES = Path(__file__).parents[1] / "examples"
SETS, ERROR = ("coverage", "size"), ("calibration error", "Brier score")
# Each script's heading, trials and columns.
PAPER = {
    "three_gaussians": ("Three Gaussians: coverage", 300, SETS),
    "wine_coverage": ("Wine quality: coverage", 40, (*SETS, "seen in training")),
    "two_gaussians": ("Two Gaussians: reliability", 100, (*ERROR, "share of class 1")),
    "wine_reliability": ("Wine quality: reliability", 100, ERROR),
    "randomization": (
        "Randomization schemes",
        200,
        (*SETS, "threshold", "100 rows", "10000 rows", "worst band"),
    ),
    "label_conditional": (
        "Label-conditional against weighted",
        100,
        (*SETS, "rare class coverage"),
    ),
}


def run(name, **options):
    return import_module(name).main([f"--{key}={value}" for key, value in options.items()])


def cost_of_estimating(results):
    """Rows of differences within each trial, whose errors are smaller than those of the means."""
    return {
        f"{row} less true weights": {
            column: values - results[row.replace("BBSE-soft", "true weights")][column]
            for column, values in found.items()
            if column in SETS + ERROR
        }
        for row, found in results.items()
        if row.endswith("BBSE-soft")
    }


def paper(args):
    summary, tables = import_module("experiment").summary, []
    for name, (heading, trials, columns) in PAPER.items():
        results = run(name, trials=trials, out=args.out)
        if name.startswith("wine"):
            results = {f"{order}: {k}": x for order in results for k, x in results[order].items()}
        rows = [
            [row, *(summary(found[x]) if x in found else "" for x in columns)]
            for row, found in (results | cost_of_estimating(results)).items()
        ]
        command = f"`python examples/paper/{name}.py --trials {trials}`"
        settings = import_module(name).__doc__.split("\n\n", 1)[1]
        tables.append((f"## {heading}\n\n{settings}\n{command}", ["", *columns], rows))
    intro = (
        "The paper's method, as means over trials at seed 0, with standard errors in brackets. "
        "Sample sizes that the paper leaves open are ours. Unless stated, alpha is 0.1 and the top "
        "label is not added to the sets. [The paper](../paper.md#the-wine-file) credits the data."
    )
    write_results("paper", "The paper's figures", intro, tables)


def rows_of(results):
    return [[name, *(f"{x:.3f}" for x in figures)] for name, figures in results.items()]


def tokens(args):
    data = Path(os.environ.get("LSUQ_DATA", "data"))
    files = {"source": data / "wikigold.conll.txt", "target": data / "sec-filings.conll.txt"}
    results = run("tokens", **files, trials=10, out=args.out)
    intro = """
`dslim/bert-base-NER` is calibrated on WikiGold (Balasuriya, Ringland, Nothman, Murphy and Curran,
2009) and deployed on SEC filings (Salinas Alvarado, Verspoor and Baldwin, 2015). Figures are means
of 10 random splits of the target's sentences into halves that adapt and test, at alpha 0.1 with
`include_top=False`. The last row has 100 labelled sentences.
"""
    header = ["", "coverage", "share of splits below 0.9", "coverage of entity words", "set size"]
    table = "", [*header, "share of splits with the alarm"], rows_of(results)
    write_results("tokens", "Named entities", intro, [table])


def pixels(args):
    results = run("pixels", data=args.fashion_mnist, out=args.out)
    intro = """
Scenes of items from Fashion-MNIST (Xiao, Rasul and Vollgraf, 2017), in one run at alpha 0.1. The
hard classes are pullovers, coats and shirts. `method=standard` leaves the sets uncorrected.
"""
    header = ["", "coverage", "of the hard classes", "set size", "Brier score", "the network's own"]
    table = "", [*header, "p-value of the alarm"], rows_of(results)
    write_results("segmentation", "Segmentation", intro, [table])


def main():
    pages = {"paper": paper, "tokens": tokens, "segmentation": pixels}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="+", choices=pages)
    parser.add_argument("--fashion-mnist", default="/usr/share/datasets/fashion-mnist")
    parser.add_argument("--out", default="out", help="for pictures, logs and kept logits")
    args = parser.parse_args()
    sys.path[:0] = [str(EXAMPLES), str(EXAMPLES / "paper")]  # ahead of benchmarks of the same name
    for name in args.pages:
        pages[name](args)


if __name__ == "__main__":
    main()
