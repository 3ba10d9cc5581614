"""Store all that a user can store, with what it predicts: ``python -m tests.stored.freeze NAME``.

Run it once for a release. It writes ``NAME.zip`` beside this file, and the tests open every such
archive. Never write one again: it stands for what is on users' disks.
"""

import pickle
import shutil
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from unittest import mock

import torch

import torch_lsuq as lsuq
from tests import populations
from tests.stored import project
from torch_lsuq._stats import sample


def draw_data():
    source_mix, target_mix = (0.4, 0.35, 0.25), (0.2, 0.25, 0.55)
    return {
        "source": populations.draw(source_mix, 400),
        "target": populations.draw(target_mix, 400, source=source_mix),
        "outputs": populations.draw(target_mix, 40, source=source_mix)[0],
        "u": torch.rand(40),
    }


def dump(value, path):
    path.write_bytes(pickle.dumps(value, protocol=4))


def predictions(uq, data):
    sets, probs, _ = project.predict(uq, data)
    return {"sets": sets, "probs": probs, "thresholds": uq.thresholds, "weights": uq.weights}


def freeze_wrapper(name, data, folder):
    options = project.WRAPPERS[name][0]
    data = project.data_for(name, data)
    holder = project.holder(name)
    with mock.patch.object(sample, "_MOST_ROWS", 200) if name == "rare-rows" else nullcontext():
        uq = holder["uq"].calibrate(data["source"])
    assert (name == "rare-rows") == bool(uq.state_dict()["_correction.source._row_weights"].numel())
    project.adapt(uq, name, data)
    uq(data["outputs"])  # so that seeded draws are under way
    uq.save(folder / f"{name}.file")
    torch.save(uq.state_dict(), folder / f"{name}.state")
    torch.save(holder.state_dict(), folder / f"{name}.holder")
    dump(uq, folder / f"{name}.pickle")
    report = uq.evaluate(data["target"])
    dump(report, folder / f"{name}.report")
    expected = predictions(uq, data) | {"report": dict(report)}
    expected["forecast"] = tuple(uq.forecast()["coverage"])
    if name.endswith("-with-sites"):
        dump(backtest := uq.backtest(max_error=0.3), folder / f"{name}.backtest")
        expected["backtest"] = backtest.to_json()
    if "seed" in options:
        twin = pickle.loads((folder / f"{name}.pickle").read_bytes())
        expected["seeded sets"] = twin(data["target"][0]).sets
    uq.adapt(weights=project.later_weights(uq))
    expected["with known weights"] = predictions(uq, data)
    expected["with target data"] = predictions(uq.adapt(data["target"]), data)
    return expected


def freeze_part(name, data, folder):
    part = project.PARTS[name]().fit(*data["source"])
    if hasattr(part, "reweight"):
        part.reweight(torch.tensor(project.WEIGHTS))
    torch.save(part.state_dict(), folder / f"{name}.state")
    dump(part, folder / f"{name}.pickle")
    if not hasattr(part, "reweight"):
        return {"weights": part(data["target"][0])}
    expected = {"outputs": project.call_part(part, data["outputs"], data["u"])}
    part.reweight(torch.tensor(project.LATER_WEIGHTS))
    return expected | {"reweighted": project.call_part(part, data["outputs"], data["u"])}


def freeze_metric(name, data, folder):
    metric = project.METRICS[name]()
    metric.persistent(True)
    probs = data["target"][0].softmax(1)
    project.update_metric(metric, {"sets": probs > 0.1, "probs": probs}, data["target"][1])
    torch.save(metric.state_dict(), folder / f"{name}.state")
    dump(metric, folder / f"{name}.pickle")
    expected = {"value": metric.compute()}
    probs = data["source"][0].softmax(1)
    project.update_metric(metric, {"sets": probs > 0.1, "probs": probs}, data["source"][1])
    return expected | {"updated": metric.compute()}


def freeze_callback(name, data, folder):
    options = project.CALLBACKS[name]
    target = None if "prior" in options else data["target"]
    target = project.loaders_for(name, data) if name == "sites" else target
    history = project.sites(data) if name.endswith("-with-sites") else None
    callback = lsuq.LabelShiftCallback(data["source"], target, history=history, **options)
    module = project.Classifier()
    with tempfile.TemporaryDirectory() as logs:
        trainer = project.trainer(logs, callback)
        trainer.fit(module, project.batches(populations.draw((0.4, 0.35, 0.25), 200)))
        shutil.copy(callback.checkpoint_path, folder / f"{name}.ckpt")
        trainer.test(module, project.loaders_for(name, data), verbose=False)
    module.eval()
    if options.get("predict"):
        trainer.predict(module, project.batches(data["target"]))
    dump((callback, module), folder / f"{name}.pickle")
    sites = {key: predictions(uq, data) for key, uq in callback.sites.items()}
    return predictions(callback.uq, data) | {"key": callback.state_key, "sites": sites}


def freeze_stream(name, data, folder):
    uq = project.wrapper(name).calibrate(data["source"])
    if name.endswith("-with-sites"):
        uq.add_history(project.sites(data))
    uq.save(folder / f"{name}.wrapper")
    live = uq.stream()
    for batch in data["target"][0].split(50):
        live(batch)
    live.feedback(live(data["target"][0][:50]), data["target"][1][:50])
    live.save(folder / f"{name}.file")
    torch.save(live.state_dict(), folder / f"{name}.state")
    dump(live, folder / f"{name}.pickle")
    dump(live.forecast(), folder / f"{name}.forecast")
    return {
        "saved": True,
        "prior": live.target_prior,
        "probs": live(data["outputs"]).probs.detach(),
    }


def freeze_policy(name, data, folder):
    wrapper, aim = project.POLICIES[name]
    uq = project.adapt(project.wrapper(wrapper).calibrate(data["source"]), wrapper, data)
    policy = uq.policy(**aim)
    torch.save(policy.state_dict(), folder / f"{name}.state")
    dump(policy, folder / f"{name}.pickle")
    dump((policy.forecast(), policy.evaluate(data["target"])), folder / f"{name}.figures")
    by = [row % 2 for row in range(len(data["target"][1]))]
    dump([x.evaluate(data["target"], by=by) for x in (uq, policy)], folder / f"{name}.subgroups")
    return {
        "actions": policy(data["target"][0]),
        "cutoffs": policy.cutoffs,
        "answered": policy.forecast()["answered"].value,
    }


def freeze_multilabel(method, data, folder):
    source, target = (project.tagged(data[name]) for name in ("source", "target"))
    uq = lsuq.MultilabelShiftUQ(method=method).calibrate(source)
    uq.adapt(target[0], labelled=tuple(x[:200] for x in target))
    uq.save(folder / f"{method}.file")
    torch.save(uq.state_dict(), folder / f"{method}.state")
    dump((uq, uq.evaluate(target, by=torch.arange(400) % 2), uq.forecast()), folder / method)
    callback = lsuq.LabelShiftCallback(source, target[0], task="multilabel", method=method)
    with tempfile.TemporaryDirectory() as logs:
        module = project.Classifier()
        project.trainer(logs, callback).fit(module, project.batches(data["source"]))
        shutil.copy(callback.checkpoint_path, folder / f"{method}.ckpt")
    dump(callback, folder / f"{method}.callback")
    return [x.from_logits(data["outputs"])._asdict() for x in (uq, callback.uq)]


def freeze_values(data, folder):
    uq = project.wrapper("default")
    dump(uq, folder / "uncalibrated.pickle")
    dump(lsuq.LabelShiftCallback(alpha=0.2), folder / "unused-callback.pickle")
    uq.calibrate(data["source"]).adapt(data["target"])
    with torch.no_grad():
        values = uq(data["outputs"]), uq.diagnostics, uq.calibrator, lsuq.LabelShiftWarning("text")
    dump(values, folder / "values.pickle")


def freeze(archive):
    torch.manual_seed(0)
    data = draw_data()
    expected = {"data": data}
    with tempfile.TemporaryDirectory() as root:
        for kind, names, write in (
            ("wrappers", project.WRAPPERS, freeze_wrapper),
            ("parts", project.PARTS, freeze_part),
            ("metrics", project.METRICS, freeze_metric),
            ("callbacks", project.CALLBACKS, freeze_callback),
            ("policies", project.POLICIES, freeze_policy),
            ("streams", ("default", "sharp", "sharp-with-sites"), freeze_stream),
            ("multilabel", ("label-conditional", "weighted"), freeze_multilabel),
        ):
            Path(root, kind).mkdir()
            expected[kind] = {name: write(name, data, Path(root, kind)) for name in names}
        freeze_values(data, Path(root))
        torch.save(expected, Path(root, "expected.pt"))
        shutil.make_archive(str(archive).removesuffix(".zip"), "zip", root)


if __name__ == "__main__":
    path = Path(__file__).with_name(f"{sys.argv[1]}.zip")
    if path.exists():
        sys.exit(f"{path} exists, and stands for what users hold. Choose another name.")
    freeze(path)
