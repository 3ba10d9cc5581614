"""Deploy a fish classifier at five cameras: hear the alarm at some, and repair with 100 labels.

The data are a network's outputs on video frames (Kratzert and Mader, 2017), in a file with the
arrays logits, labels, site and group. A group is one fish.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
import torch

from torch_lsuq import LabelShiftUQ, LabelShiftWarning

LABELLED = 100


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the file fish.npz")
    with np.load(parser.parse_args(arguments).data) as file:
        logits, labels, sites, fish = (
            torch.from_numpy(file[key]) for key in ("logits", "labels", "site", "group")
        )
    torch.manual_seed(0)
    in_source = (torch.rand(int(fish.max()) + 1) < 0.5)[fish]

    # Frames of one fish look alike. Without group_fn they would set off the alarm everywhere.
    uq = LabelShiftUQ(group_fn=lambda batch: batch[-1], include_top=False, seed=0)
    uq.calibrate((logits[in_source], labels[in_source], fish[in_source]))

    print("site   fish    p-value   misfit size   coverage   with 100 labels")
    for site in sites.unique().tolist():
        rows = (~in_source & (sites == site)).nonzero()[:, 0]
        target = logits[rows], fish[rows]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LabelShiftWarning)  # the table shows the p-value
            camera = uq.fork().adapt(target)
        found = camera.diagnostics
        asked, rest = rows[torch.randperm(len(rows))].tensor_split([LABELLED])
        test = logits[rest], labels[rest], fish[rest]
        line = f"{site:4}{len(fish[rows].unique()):7}{found.label_shift_p_value:11.2g}"
        line += f"{found.misfit_size:14.2f}{camera.evaluate(test)['coverage']:11.2f}"
        if found.label_shift_p_value < 0.01:
            # Frames drawn at random stand for the rest of this footage, so each has its own id.
            camera.adapt(target, labelled=(logits[asked], labels[asked], asked))
            line += f"{camera.evaluate(test)['coverage']:18.2f}"
        print(line)


if __name__ == "__main__":
    main()
