"""Run each public path on a GPU (CUDA or MPS) and on the CPU, compare the results, and time both.

    make gpu-check
    python benchmarks/gpu_check.py --rows 100000 --classes 100 --only stream

It exits with 1 if a path fails or differs, and with 2 if there is no GPU. The data is synthetic.
To cover a new feature, write a function of a ``Job`` that returns its results, and add it to
``PATHS``; tests/test_devices.py then runs it on the simulated devices too.
"""

import argparse
import json
import logging
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Mapping
from functools import partial
from pathlib import Path

import lightning
import torch
from torch import nn

import torch_lsuq
from torch_lsuq import LabelShiftCallback, LabelShiftUQ, calibration, functional, metrics, shift

# Devices round differently, which can move a row across a threshold or into the next bin. So a
# result agrees if few of its entries are further than the tolerance from the CPU's.
TOLERANCE, MOST_ENTRIES_OFF = 0.01, 0.01
POSITIONS = 10  # tokens or pixels of an example, and rows of a group


class Job:
    """A labelled source and a labelled target under label shift, the same on every device."""

    def __init__(self, device, rows, classes):
        self.device, self.classes = torch.device(device), classes
        generator = torch.Generator().manual_seed(0)

        def draw(mix):
            labels = torch.multinomial(mix, rows - rows % POSITIONS, True, generator=generator)
            logits = torch.randn(len(labels), classes, generator=generator)
            logits[torch.arange(len(labels)), labels] += 3
            return (2 * logits).to(device), labels.to(device)

        self.prior = torch.linspace(1, 3, classes) / (2 * classes)
        self.source, self.target = draw(self.prior.flip(0)), draw(self.prior)
        self.logits = self.target[0]
        self.few = tuple(x[: max(400, 20 * classes)] for x in self.target)

    def calibrated(self, model=None, **options):
        return LabelShiftUQ(model, seed=0, progress=False, **options).calibrate(self.source)

    def adapted(self, **options):
        return self.calibrated(**options).adapt(self.logits)

    def network(self):
        """One whose outputs are its inputs, by a product that autocast makes in half precision."""
        network = nn.Linear(self.classes, self.classes, bias=False)
        nn.init.eye_(network.weight)
        return network.to(self.device)


def results_of(uq, target):
    prediction = uq(target[0])
    assert prediction.sets.device == prediction.probs.device == target[0].device
    found = {"sets": prediction.sets, "probs": prediction.probs, "mix": uq.target_prior}
    return found | {"report": uq.evaluate(target), "forecast": uq.forecast()}


def wrapper(job, **options):
    return results_of(job.adapted(**options), job.target)


def multilabel(job, **options):
    def tagged(logits, labels):  # each row has its own label and that of its neighbour
        marks = labels[:, None] == torch.arange(job.classes, device=labels.device)
        groups = torch.arange(len(labels), device=labels.device) // 2
        return logits.maximum(logits.roll(1, 0)) - 3, marks | marks.roll(1, 0), groups

    uq = torch_lsuq.MultilabelShiftUQ(seed=0, progress=False, group_fn=lambda x: x[2], **options)
    target, few = tagged(*job.target), tagged(*job.few)
    found = results_of(uq.calibrate(tagged(*job.source)).adapt(target), target)
    found["by"] = uq.evaluate(target, by=target[2] % 2).by
    found["few"] = uq.adapt(target, labelled=few, sample_weight=1 + few[2] % 2).forecast()
    return found | {"known": uq.adapt(prior=1.5 * job.prior).fork(alpha=0.2).forecast()}


def other_class(job, labelled, **options):
    """The last class's output is removed. Its rows stay in the source if they are ``labelled``."""
    (logits, labels), target = job.source, (job.logits[:, :-1], job.target[1])
    kept = labels < job.classes - (not labelled)
    uq = LabelShiftUQ(other_class="other", seed=0, progress=False, **options)
    return results_of(uq.calibrate((logits[kept, :-1], labels[kept])).adapt(target[0]), target)


def history(job, **options):
    sites = dict(enumerate(zip(*(x.chunk(4) for x in job.target), strict=True)))
    uq = job.calibrated(**options).add_history(sites, ordered=True).adapt(job.logits)
    policies = (
        uq.policy(max_error=0.2),
        uq.policy(recall={0: 0.5}),
        uq.policy(costs=1 - torch.eye(job.classes)),
    )
    past = json.loads(uq.backtest(max_error=0.2).to_json())["sites"][-1]
    found = {"past": [past[key] for key in ("coverage", "brier", "forecast")]}
    found |= {f"policy {i}": policy.forecast()["answered"] for i, policy in enumerate(policies)}
    return results_of(uq, job.target) | found | {"few": uq.adapt(labelled=job.few).target_prior}


def known_mix(job):
    uq = job.calibrated(calibration="binning").adapt(prior=job.prior.tolist())
    return results_of(uq, job.target), uq.p_values(job.logits), uq.calibration_certificate()


def diagnostics(job):
    uq = job.adapted()
    return uq.diagnostics.effective_sample_size, uq.weight_bounds()


def drift(job):
    target = job.logits / 3 + torch.linspace(0, 1, job.classes).to(job.device), job.target[1]
    return results_of(job.calibrated().adapt(target[0]), target)


def labelled_rows(job, **options):
    uq, beside = job.calibrated(**options), ({}, {"prior": job.prior}, {"weights": job.prior})
    found = [uq.adapt(labelled=job.few, **given)(job.logits)[:2] for given in beside]
    return found, results_of(uq.adapt(job.logits, labelled=job.few), job.target)


def weighted_rows(job, **options):
    uq, few = job.calibrated(**options), job.few
    weights = 1 + torch.arange(len(few[1]), device=job.device) % 2 / 4
    uq.adapt(job.logits, labelled=few, sample_weight=weights)
    made = [uq.policy(**aim) for aim in ({"max_error": 0.1}, {"recall": {0: 0.5}})]
    scored = [x.evaluate(few, sample_weight=weights) for x in (uq, *made)]
    return results_of(uq, job.target), scored


def groups(job, **options):
    ids = torch.arange(len(job.logits), device=job.device) // POSITIONS
    source, target = (*job.source, ids), (*job.target, ids)
    uq = LabelShiftUQ(seed=0, progress=False, group_fn=lambda batch: batch[2], **options)
    found = results_of(uq.calibrate(source).adapt(target), target)
    actions = uq.policy(max_error=0.1).from_logits(job.logits)
    few = tuple(x[: len(job.few[0])] for x in target)
    return found, actions, results_of(uq.adapt(target, labelled=few), target)


def positions(job, layout):
    def shaped(logits, labels):
        tokens = logits.view(-1, POSITIONS, job.classes)
        return tokens if layout == "tokens" else tokens.mT, labels.view(-1, POSITIONS)

    uq, target = LabelShiftUQ(layout=layout, seed=0, progress=False), shaped(*job.target)
    uq.calibrate(shaped(*job.source)).adapt(target[0])
    return results_of(uq, target), uq.stream().from_logits(target[0]).sets


def numpy_logits(job, **options):
    uq, logits = job.calibrated(**options), job.logits.cpu().double().numpy()
    found = [uq.adapt(logits).from_logits(logits)[:2], uq.p_values(logits), uq.calibrator(logits)]
    found += uq.adapt(labelled=(logits, job.target[1].cpu().numpy())).from_logits(logits)[:2]
    return found, uq.policy(max_error=0.1).from_logits(logits), uq.stream().from_logits(logits)[:2]


def policies(job):
    uq, costs = job.adapted(), 1 - torch.eye(job.classes)
    aims = {"max_error": 0.05}, {"recall": {0: 0.9}}, {"precision": {1: 0.9}}, {"costs": costs}
    made = [uq.policy(**aim) for aim in aims]
    made += [uq.adapt(job.logits, labelled=job.few).policy(**aim) for aim in aims]
    return [(x.from_logits(job.logits), x.evaluate(job.target), x.forecast()) for x in made]


def subgroups(job):
    uq, odd = job.adapted(), lambda batch: batch[1] % 2
    listed = ["ab"[row % 2] for row in range(len(job.logits))]
    found = (
        uq.evaluate(job.target, by=odd),
        uq.policy(max_error=0.2).evaluate(job.target, by=listed),
    )
    return [list(x.by.values()) for x in found]


def stream(job, sites=0, **options):
    uq = job.calibrated(**options)
    if sites:
        uq.add_history(dict(enumerate(zip(*(x.chunk(sites) for x in job.target), strict=True))))
    follower = uq.stream()
    for step, (logits, labels) in enumerate(zip(*(x.chunk(10) for x in job.target), strict=True)):
        prediction = follower.from_logits(logits)
        if step % 2:
            follower.feedback(prediction, labels)
    return prediction[:2], follower.target_prior, follower.alarm, follower.forecast()


def save_and_load(job):
    uq = job.calibrated(job.network()).adapt(job.logits)
    with tempfile.TemporaryDirectory() as folder:
        uq.save(Path(folder, "uq.pt"))
        loaded = LabelShiftUQ.load(Path(folder, "uq.pt"), uq.model)
        uq.stream().save(Path(folder, "stream.pt"))
        resumed = uq.stream(resume=Path(folder, "stream.pt"))
    again = LabelShiftUQ(uq.model, seed=0)
    again.load_state_dict(uq.state_dict())
    return [x(job.logits)[:2] for x in (loaded, resumed, again)]


def parts(job):
    kinds = calibration.HistogramBinning, calibration.TemperatureScaling
    kinds += (partial(torch_lsuq.ConformalPredictor, seed=0),)
    estimators = shift.BBSE, shift.RLLS, shift.MLLS
    weights = [kind().fit(*job.source)(job.logits) for kind in estimators]
    return weights, [kind().fit(*job.source).reweight(weights[0])(job.logits) for kind in kinds]


def functions(job):
    (logits, labels), size, rates = job.source, job.classes, job.logits.softmax(dim=1).mean(dim=0)
    probs = logits.softmax(dim=1)
    confusion = torch.stack([probs[labels == k].sum(dim=0) for k in range(size)], 1) / len(probs)
    scores = functional.aps_scores(probs).gather(1, labels[:, None])[:, 0]
    weights = functional.bbse_weights(confusion, rates)
    return [
        weights,
        functional.rlls_weights(confusion, rates, rows=len(labels)),
        functional.mlls_weights(job.logits.softmax(dim=1), probs.mean(dim=0)),
        functional.reweight_probs(probs, weights),
        functional.oracle_sets(probs, 0.1),
        functional.standard_threshold(scores, 0.1),
        functional.weighted_thresholds(scores, labels, weights, 0.1),
        functional.label_conditional_thresholds(scores, labels, 0.1, size),
        functional.robust_thresholds(scores, labels, weights / 2, weights * 2, 0.1),
    ]


def torchmetrics(job):
    sets, probs, _ = job.adapted()(job.logits)
    of_sets = [metrics.SizeStratifiedCoverage(), metrics.ClassCoverage(job.classes)]
    of_probs = [metrics.BrierScore(), metrics.ClasswiseCalibrationError(job.classes)]
    pairs = [(metric, sets) for metric in of_sets] + [(metric, probs) for metric in of_probs]
    return [metric.to(job.device)(values, job.target[1]) for metric, values in pairs]


class Classifier(lightning.LightningModule):
    def __init__(self, network):
        super().__init__()
        self.network = network

    def forward(self, inputs):
        return self.network(inputs)

    def test_step(self, batch):
        pass


def trainer_on(device, **options):
    return lightning.Trainer(accelerator=device.type, devices=1, **options)


def callback(job):
    source, target = (
        torch.utils.data.DataLoader(list(zip(*(x.cpu().chunk(4) for x in rows), strict=True)), None)
        for rows in (job.source, job.target)
    )
    plugin = LabelShiftCallback(source, target, seed=0, progress=False, policy={"max_error": 0.1})
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = trainer_on(job.device, callbacks=[plugin], **quiet)
    return trainer.test(Classifier(job.network().cpu()), target, verbose=False)


def autocast_on(device):
    return torch.autocast(device.type, torch.float16)


def autocast(job):
    """The network runs in half precision, and the mathematics does not."""
    with autocast_on(job.device):
        uq = job.calibrated(job.network(), preset="sharp").adapt(job.logits)
        assert uq(job.logits).logits.dtype == torch.float16
        return results_of(uq, job.target)


PATHS = {
    "default": wrapper,
    "preset paper": partial(wrapper, preset="paper"),
    "preset sharp": partial(wrapper, preset="sharp"),
    "label-conditional": partial(wrapper, method="label-conditional", calibration="classwise"),
    "macro": partial(wrapper, method="macro", score="lac", estimator="rlls"),
    "robust": partial(wrapper, method="robust", confidence=0.9, score="raps", calibration=None),
    "standard": partial(wrapper, method="standard", score="saps", estimator="bbse-hard"),
    "confidence": partial(wrapper, confidence=0.9, estimator="mlls", tie_break="random"),
    "known mix": known_mix,
    "diagnostics": diagnostics,
    "drift": drift,
    "labelled rows": labelled_rows,
    "labelled rows, sharp": partial(labelled_rows, preset="sharp"),
    "weighted rows": partial(weighted_rows, confidence=0.7),
    "weighted rows, pooled": partial(weighted_rows, preset="sharp", assume="label-shift"),
    "groups": groups,
    "groups, sharp": partial(groups, preset="sharp", confidence=0.9),
    "groups, by class": partial(groups, method="label-conditional", confidence=0.5),
    "tokens": partial(positions, layout="tokens"),
    "pixels": partial(positions, layout="pixels"),
    "NumPy logits": numpy_logits,
    "NumPy logits, sharp": partial(numpy_logits, preset="sharp"),
    "NumPy logits, classwise": partial(numpy_logits, calibration="classwise", score="lac"),
    "history": partial(history, confidence=0.7),
    "other class": partial(other_class, labelled=True),
    "other class, no label": partial(other_class, labelled=False, preset="sharp"),
    "history, sharp": partial(history, preset="sharp"),
    "multi-label": multilabel,
    "multi-label, weighted": partial(multilabel, method="weighted"),
    "policies": policies,
    "subgroups": subgroups,
    "stream": stream,
    "stream, history": partial(stream, sites=4, preset="sharp"),
    "stream, sharp": partial(stream, preset="sharp"),
    "save and load": save_and_load,
    "parts": parts,
    "functional": functions,
    "metrics": torchmetrics,
    "callback": callback,
    "autocast": autocast,
}


def flattened(results, name=""):
    """Every number and tensor in nested results, on the CPU, by its place among them."""
    if isinstance(results, Mapping | list | tuple):
        items = results.items() if isinstance(results, Mapping) else enumerate(results)
        return {k: x for key, part in items for k, x in flattened(part, f"{name}/{key}").items()}
    return {} if results is None else {name: torch.as_tensor(results).cpu().double()}


def differences(found, expected):
    """The names of the flattened results that disagree."""

    def agree(one, other):
        if one is None or other is None or one.shape != other.shape:
            return False
        off = ~one.isclose(other, TOLERANCE, TOLERANCE, equal_nan=True)
        return off.sum() <= MOST_ENTRIES_OFF * off.numel()

    return [name for name in found | expected if not agree(found.get(name), expected.get(name))]


def timed(path, job):
    start = time.perf_counter()
    results = flattened(path(job))  # which waits for the device
    return results, time.perf_counter() - start


def check(device, names, rows, classes):
    """Print a line for each path, and return how many failed."""
    here, there, failed = Job("cpu", rows, classes), Job(device, rows, classes), 0
    print(f"{'path':24}{'CPU (s)':>9}{'GPU (s)':>9}  result")
    for name in names:
        try:
            timed(PATHS[name], there)  # the first run loads kernels and modules
            (expected, on_cpu), (found, on_gpu) = (timed(PATHS[name], x) for x in (here, there))
        except Exception:
            failed += 1
            print(f"{name:42}  FAILED\n{traceback.format_exc()}", flush=True)
            continue
        wrong = differences(found, expected)
        failed += bool(wrong)
        verdict = f"DIFFERS in {', '.join(wrong[:4])}" if wrong else "agrees"
        print(f"{name:24}{on_cpu:9.2f}{on_gpu:9.2f}  {verdict}", flush=True)
    return failed


def find_gpu():
    if torch.cuda.is_available():
        return "cuda"
    return "mps" if torch.backends.mps.is_available() else None


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rows", type=int, default=20_000, help="of the source, and of the target")
    parser.add_argument("--classes", type=int, default=10)
    parser.add_argument("--only", default="", help="run the paths whose names hold this text")
    options = parser.parse_args(arguments)
    if not (names := [name for name in PATHS if options.only in name]):
        parser.error(f"No path matches {options.only!r}. The paths are: {'; '.join(PATHS)}.")
    if (device := find_gpu()) is None:
        print(f"Nothing was checked: torch {torch.__version__} finds no GPU, neither CUDA nor MPS.")
        return 2
    print(f"torch {torch.__version__}, {device}: {options.rows:,} rows, {options.classes} classes")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        failed = check(device, names, options.rows, options.classes)
    print(f"{len(names) - failed} of {len(names)} paths agree with the CPU.")
    return int(failed > 0)


if __name__ == "__main__":
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    sys.exit(main())
