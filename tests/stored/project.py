"""What a user had when storing. Pickles name these classes and functions: add, but never change."""

import lightning.pytorch as pl
import torch
from torch import nn

import torch_lsuq as lsuq
from torch_lsuq import BBSE, MLLS, RAPS, RLLS, SAPS, metrics

PRIOR, WEIGHTS, LATER_WEIGHTS = [0.2, 0.3, 0.5], [0.5, 0.8, 2.0], [1.5, 0.5, 1.0]


def own_score(logits, u):
    return -logits


def own_estimator(source_logits, source_labels, target_logits):
    return target_logits.softmax(1).mean(0) / source_logits.softmax(1).mean(0)


def own_batch_fn(batch):
    return batch[0], batch[1]


def own_output_fn(outputs):
    return outputs / 2


def own_group_fn(batch):
    return torch.arange(len(batch[0])) // 2


def network():
    layer = nn.Linear(3, 3, bias=False)
    nn.init.eye_(layer.weight)
    return layer


# For each wrapper, its options and the arguments of adapt: None for no call, {} for target data.
# A text there names a part of the data.
WRAPPERS = {
    "default": ({}, {}),
    "not-adapted": ({"seed": 1, "calibration": "binning"}, None),
    "adapted": ({"score": "adapted", "calibration": "scaling", "seed": 2}, {}),
    "adapted-mlls": ({"score": "adapted", "estimator": "mlls", "calibration": "binning"}, {}),
    "standard": ({"method": "standard", "score": "lac", "calibration": None}, {"prior": PRIOR}),
    "label-conditional": (
        {"method": "label-conditional", "alpha": [0.1, 0.2, 0.3], "score": "saps"}
        | {"estimator": "rlls", "calibration": "classwise", "class_names": ["a", "b", "c"]},
        {},
    ),
    "robust": (
        {"method": "robust", "alpha": 0.3, "delta": 0.1, "score": "raps", "estimator": "bbse-hard"},
        {},
    ),
    "prior-range": (
        {"method": "robust", "randomized": False, "estimator": BBSE(hard=True)},
        {"prior_range": ([0.1, 0.2, 0.4], [0.3, 0.4, 0.6])},
    ),
    "weight-range": (
        {"method": "robust", "score": SAPS(penalty=0.1), "include_top": False},
        {"weight_range": ([0.4, 0.7, 1.5], [0.6, 1.0, 2.5])},
    ),
    "weights": (
        {"randomized": "except-top", "tie_break": "random", "seed": 3}
        | {"estimator": RLLS(hard=True, strength=0.1), "calibration": "binning", "bins": 2},
        {"weights": WEIGHTS},
    ),
    "objects": ({"score": RAPS(penalty=0.1, free_ranks=1), "estimator": MLLS(pseudo_count=1)}, {}),
    "functions": (
        {"score": own_score, "estimator": own_estimator}
        | {"batch_fn": own_batch_fn, "output_fn": own_output_fn},
        {},
    ),
    "probs": ({"outputs": "probs", "progress": False}, {}),
    # From here on, not in 0.1.0.
    "sharp": ({"preset": "sharp", "seed": 6}, {}),
    "confidence": ({"confidence": 0.9, "folds": 3, "estimator": "moments", "score": "lac"}, {}),
    "groups": ({"group_fn": own_group_fn, "ignore_index": 255}, {}),
    "labelled": ({"score": "lac"}, {"target": "target", "labelled": "target"}),
    "labelled-alone": ({"group_fn": own_group_fn}, {"labelled": "target"}),
    "tokens": ({"layout": "tokens"}, {}),
    "pixels": ({"layout": "pixels"}, {}),
    # Not in 0.2.0 either.
    "macro": ({"method": "macro"}, {}),
    "labelled-sharp": ({"preset": "sharp"}, {"target": "target", "labelled": "target"}),
    # Not in 0.3.0 either. A name that ends in "-with-sites" has a history.
    "weighted-rows": ({"preset": "sharp"}, {"labelled": "target", "sample_weight": "row weights"}),
    "other-class": ({"other_class": "other", "preset": "sharp", "seed": 7}, {}),
    "paper": ({"preset": "paper"}, {}),
    "assumed": ({"preset": "sharp", "assume": "label-shift"}, {}),
    "sharp-with-sites": ({"preset": "sharp"}, {}),
    "labelled-with-sites": ({}, {"target": "target", "labelled": "target"}),
    "rare-rows": ({"score": "lac"}, {}),  # from a source that is larger than its sample
}

# For each policy, its wrapper and its aim.
POLICIES = {
    "error": ("sharp", {"max_error": 0.2}),
    "recall": ("default", {"recall": {2: 0.8}, "confidence": 0.9}),
    "precision": ("labelled-sharp", {"precision": {2: 0.8}}),
    "costs": ("default", {"costs": [[0, 1, 1], [2, 0, 1], [5, 1, 0]], "abstain_cost": 0.5}),
    "with-sites": ("sharp-with-sites", {"max_error": 0.3}),  # not in 0.3.0
}

PARTS = {
    "weighted": lambda: lsuq.ConformalPredictor(0.2),
    "standard": lambda: lsuq.ConformalPredictor(method="standard", score="lac"),
    "label-conditional": lambda: lsuq.ConformalPredictor(method="label-conditional", score="raps"),
    "robust": lambda: lsuq.ConformalPredictor(method="robust", score="saps", seed=4),
    "own-score": lambda: lsuq.ConformalPredictor(score=own_score),
    "binning": lambda: lsuq.HistogramBinning(2),
    "classwise": lambda: lsuq.ClasswiseBinning(3),
    "unnormalized": lambda: lsuq.ClasswiseBinning(normalize=False),
    "scaling": lsuq.TemperatureScaling,
    "bbse-soft": BBSE,
    "bbse-hard": lambda: BBSE(hard=True),
    "rlls": RLLS,
    "mlls": MLLS,
}

METRICS = {
    "coverage": metrics.Coverage,
    "size": lambda: metrics.SetSize(ignore_index=None),
    "empty": metrics.EmptyRate,
    "classes": lambda: metrics.ClassCoverage(3),
    "worst": lambda: metrics.WorstClassCoverage(3, ignore_index=2),
    "strata": lambda: metrics.SizeStratifiedCoverage((1,)),
    "ece": lambda: metrics.TopLabelCalibrationError(bins=5),
    "classwise": lambda: metrics.ClasswiseCalibrationError(3),
    "brier": metrics.BrierScore,
}

CALLBACKS = {
    "default": {"predict": True},
    "options": {"alpha": 0.2, "score": RAPS(penalty=0.1), "estimator": "mlls", "seed": 5}
    | {"network": "net", "prefix": "other", "predict": True, "prior": PRIOR},
    "functions": {"score": own_score, "method": "label-conditional", "calibration": "classwise"},
    "sites": {"preset": "sharp"},  # not in 0.1.0
    "policy": {"policy": {"max_error": 0.2}},  # not in 0.2.0
    "paper-with-sites": {"preset": "paper", "ordered": True},  # not in 0.3.0
}


def wrapper(name):
    options = WRAPPERS[name][0]
    return lsuq.LabelShiftUQ(None if options.get("layout") == "pixels" else network(), **options)


def sites(data):
    return dict(enumerate(zip(*(x.chunk(4) for x in data["target"]), strict=True)))


def adapt(uq, name, data):
    if name.endswith("-with-sites"):
        uq.add_history(sites(data), ordered=name.startswith("labelled"))
    if (known := WRAPPERS[name][1]) is None:
        return uq
    known = known or {"target": "target"}
    data = data | {"row weights": 1 + torch.arange(len(data["target"][1])) % 3}
    return uq.adapt(**{key: data[x] if isinstance(x, str) else x for key, x in known.items()})


def later_weights(uq):
    return [*LATER_WEIGHTS, 0.0][: len(uq.weights)]  # the last is for the other class


def data_for(name, data):
    """The data in the form that a wrapper's options ask for."""
    options = WRAPPERS[name][0]
    layout = options.get("layout", "rows")
    if name == "rare-rows":
        kept = (data["source"][1] != 1) | (torch.arange(len(data["source"][1])) % 4 == 0)
        data = data | {"source": tuple(x[kept] for x in data["source"])}

    def by_example(x):
        return x if layout == "rows" else x.unflatten(0, (-1, 2))

    def outputs(x):
        x = by_example(x.softmax(1) if options.get("outputs") == "probs" else x)
        return x.mT if layout == "pixels" else x

    pairs = {key: (outputs(data[key][0]), by_example(data[key][1])) for key in ("source", "target")}
    return pairs | {"outputs": outputs(data["outputs"]), "u": by_example(data["u"])}


def loaders_for(name, data):
    """A callback's test loaders, which are its targets too."""
    if name == "sites":
        return {key: batches(data[key]) for key in ("source", "target")}
    return batches(data["target"])


def holder(name):
    """A user's module that holds a wrapper."""
    return nn.ModuleDict({"head": network(), "uq": wrapper(name)})


def predict(uq, data):
    return uq.from_logits(data["outputs"], u=data["u"])


def call_part(part, logits, u):
    return part(logits, u=u) if isinstance(part, lsuq.ConformalPredictor) else part(logits)


def update_metric(metric, prediction, labels):
    of_probs = isinstance(
        metric,
        metrics.TopLabelCalibrationError | metrics.ClasswiseCalibrationError | metrics.BrierScore,
    )
    metric.update(prediction["probs" if of_probs else "sets"], labels)
    return metric


class Classifier(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(network(), nn.BatchNorm1d(3))

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return nn.functional.cross_entropy(self(batch[0]), batch[1])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 0.01)


def tagged(pair):
    """Multi-label data: each row also has the label of its neighbour."""
    logits, labels = pair[0].log_softmax(1), nn.functional.one_hot(pair[1]).bool()
    return logits.maximum(logits.roll(1, 0)) + 1, labels | labels.roll(1, 0)


def batches(pair):
    return torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*pair), 200)


def trainer(folder, *callbacks):
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    return pl.Trainer(
        accelerator="cpu", max_epochs=1, default_root_dir=folder, callbacks=list(callbacks), **quiet
    )
