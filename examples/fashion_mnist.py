"""Train on Fashion-MNIST with few upper-body garments, then deploy where they are most rows."""

import argparse
import gzip
import warnings
from pathlib import Path

import lightning
import numpy as np
import torch
from classifier import Classifier
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import FashionMNIST
from torchvision.datasets.utils import download_url
from torchvision.ops import Conv2dNormActivation
from torchvision.transforms.v2.functional import gaussian_blur

from torch_lsuq import LabelShiftCallback, LabelShiftUQ, LabelShiftWarning

HARD = [2, 4, 6]  # pullover, coat, shirt
SOURCE_KEPT = torch.ones(10).index_fill(0, torch.tensor(HARD), 0.12)
TARGET_KEPT = torch.full((10,), 0.15).index_fill(0, torch.tensor(HARD), 1.0)


def read_idx(folder, name, row_shape):
    found = [path for path in (folder / f"{name}.gz", folder / name) if path.exists()]
    if not found:
        raise SystemExit(f"{folder} has no {name}.gz. Give another --data, or add --download.")
    try:
        raw = found[0].read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
        header = np.frombuffer(raw, ">u4", 2 + len(row_shape))
        values = np.frombuffer(raw, np.uint8, offset=header.nbytes)
        return torch.tensor(values.reshape(header[1], *row_shape))
    except Exception as error:
        raise SystemExit(f"{found[0]} is damaged ({error}). Fetch it again.") from error


def download(folder):
    for name, checksum in FashionMNIST.resources:
        download_url(FashionMNIST.mirrors[0] + name, folder, md5=checksum)


def datasets(folder):
    """Training, source, target and test rows: disjoint, and thinned class by class."""
    images, labels = (
        torch.cat([read_idx(folder, f"{part}-{kind}-ubyte", shape) for part in ("train", "t10k")])
        for kind, shape in (("images-idx3", (28, 28)), ("labels-idx1", ()))
    )
    labels, size = labels.long(), len(labels)
    parts = torch.randperm(size).tensor_split([4 * size // 10, 7 * size // 10, 17 * size // 20])
    for rows, kept in zip(parts, [SOURCE_KEPT] * 2 + [TARGET_KEPT] * 2, strict=True):
        rows = rows[torch.rand(len(rows)) < kept[labels[rows]]]
        yield TensorDataset(images[rows, None] / 255, labels[rows])


def network():
    widths = [(1, 16), (16, 32), (32, 64)]
    blocks = [Conv2dNormActivation(before, after, stride=2) for before, after in widths]
    return nn.Sequential(*blocks, nn.Flatten(), nn.Linear(64 * 4 * 4, 10))


def compare_options(model, source, target, test):
    print(f"\n{'options':32}{'coverage':>10}{'set size':>10}{'ece':>8}")
    for options in ({"score": "adapted"}, {"method": "label-conditional"}, {"method": "robust"}):
        uq = LabelShiftUQ(model, seed=0, progress=False, **options)
        uq.calibrate(source).adapt(target)
        report, name = uq.evaluate(test), "{}={}".format(*options.popitem())
        print(f"{name:32}{report['coverage']:10.3f}{report['set_size']:10.2f}{report['ece']:8.3f}")


def check_changed_inputs(uq, images):
    print("\np-value of label shift alone, on a target that is")
    for name, changed in (
        ("as it was", images),
        ("noisy", (images + 0.1 * torch.randn_like(images)).clamp(0, 1)),
        ("blurred", gaussian_blur(images, [5, 5], [1.0, 1.0])),
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LabelShiftWarning)
            uq.adapt(list(changed.split(512)))
        alarm = any("does not explain" in str(warning.message) for warning in caught)
        print(f"  {name:10}{uq.diagnostics.label_shift_p_value:10.2g}{'  (warned)' * alarm}")


def size_slight_changes(uq, images, labels):
    print(f"\n{'a slight change':24}{'p-value':>10}{'misfit size':>13}{'coverage':>10}")
    for name, changed in (
        ("noise of 0.05", (images + 0.05 * torch.randn_like(images)).clamp(0, 1)),
        ("moved by two pixels", images.roll(2, dims=-1)),
    ):
        loader = DataLoader(TensorDataset(changed, labels), batch_size=512)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LabelShiftWarning)
            report = uq.adapt(loader).evaluate(loader)
        p_value, size = uq.diagnostics.label_shift_p_value, uq.diagnostics.misfit_size
        print(f"{name:24}{p_value:10.2g}{size:13.2f}{report['coverage']:10.3f}")


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder of the four IDX files")
    parser.add_argument("--download", action="store_true", help="fetch them into that folder")
    parser.add_argument("--epochs", type=int, default=4)
    parser.add_argument("--out", default="out", help="for logs, checkpoints and the picture")
    arguments = parser.parse_args(arguments)
    if arguments.download:
        download(arguments.data)
    lightning.seed_everything(0)
    train, *held_out = datasets(arguments.data)
    source, target, test = (DataLoader(data, batch_size=512) for data in held_out)

    module = Classifier(network())
    callback = LabelShiftCallback(source, target, class_names=FashionMNIST.classes, seed=0)
    trainer = lightning.Trainer(
        max_epochs=arguments.epochs, devices=1, callbacks=[callback], default_root_dir=arguments.out
    )
    trainer.fit(module, DataLoader(train, batch_size=128, shuffle=True))
    trainer.test(module, test, verbose=False)
    print(f"\n{callback.reports[0]}\nPictures are in {trainer.log_dir}")

    module.to(trainer.strategy.root_device)
    compare_options(module, source, target, test)
    check_changed_inputs(callback.uq, target.dataset.tensors[0])
    size_slight_changes(callback.uq, *target.dataset.tensors)


if __name__ == "__main__":
    main()
