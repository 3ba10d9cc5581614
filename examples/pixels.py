"""Segment scenes of Fashion-MNIST items, then deploy where other items fill them."""

import argparse
import warnings
from pathlib import Path

import lightning
import torch
from classifier import Classifier
from fashion_mnist import HARD, download, read_idx
from matplotlib import colormaps
from matplotlib.figure import Figure
from torch import nn
from torch.nn.functional import avg_pool2d, interpolate
from torch.utils.data import DataLoader, TensorDataset
from torchvision.datasets import FashionMNIST
from torchvision.ops import Conv2dNormActivation

from torch_lsuq import LabelShiftCallback, LabelShiftUQ, LabelShiftWarning

NAMES = [*FashionMNIST.classes, "background"]
BACKGROUND, ITEM, SIDE = 10, 14, 32
COLUMNS = "coverage", "of hard", "set size", "brier", "model brier", "alarm's p"
SOURCE_MIX = torch.ones(10).index_fill(0, torch.tensor(HARD), 0.2)
TARGET_MIX = torch.full((10,), 0.15).index_fill(0, torch.tensor(HARD), 1.0)


def scenes(items, labels, mix, count):
    """Noisy scenes with one item somewhere in each quarter, and the class of every pixel."""
    chosen = torch.multinomial(mix[labels], 4 * count, replacement=False)
    chosen = chosen[torch.randperm(4 * count)].view(count, 4)
    images, masks = torch.zeros(count, 1, SIDE, SIDE), torch.full((count, SIDE, SIDE), BACKGROUND)
    corners = torch.tensor([[0, 0], [0, 1], [1, 0], [1, 1]]) * (SIDE // 2)
    corners = corners + torch.randint(SIDE // 2 - ITEM + 1, (count, 4, 2))
    for scene in range(count):
        for item, (top, left) in zip(chosen[scene].tolist(), corners[scene].tolist(), strict=True):
            place = slice(top, top + ITEM), slice(left, left + ITEM)
            images[scene, 0][place] = items[item]
            masks[scene][place][items[item] > 0.1] = labels[item]
    return TensorDataset(images + 0.05 * torch.randn_like(images), masks)


def datasets(folder):
    """Training, source, target and test scenes, which share no item."""
    images, labels = (
        torch.cat([read_idx(folder, f"{part}-{kind}-ubyte", shape) for part in ("train", "t10k")])
        for kind, shape in (("images-idx3", (28, 28)), ("labels-idx1", ()))
    )
    items, labels = avg_pool2d(images[:, None] / 255, 2)[:, 0], labels.long()
    size = len(labels)
    parts = torch.randperm(size).tensor_split([size // 2, 7 * size // 10, 17 * size // 20])
    for rows, mix in zip(parts, [SOURCE_MIX] * 2 + [TARGET_MIX] * 2, strict=True):
        # Few of the items are drawn, so that the mix holds without repeating any.
        yield scenes(items[rows], labels[rows], mix, len(rows) // (12 if mix is SOURCE_MIX else 20))


class Segmenter(nn.Module):
    """Coarse features say which item is where, and fine ones where it ends."""

    def __init__(self):
        super().__init__()
        self.fine = Conv2dNormActivation(1, 12)
        self.coarse = nn.Sequential(
            Conv2dNormActivation(12, 24, stride=2),
            Conv2dNormActivation(24, 48, stride=2),
            Conv2dNormActivation(48, 48),
            nn.Conv2d(48, len(NAMES), 1),
        )
        self.edges = nn.Conv2d(12, len(NAMES), 1)

    def forward(self, images):
        fine = self.fine(images)
        return self.edges(fine) + interpolate(self.coarse(fine), fine.shape[2:], mode="bilinear")


def compare_options(model, source, target, test):
    """Print and return each option's ``COLUMNS``."""
    print(f"\n{'':28}{''.join(f'{name:>13}' for name in COLUMNS)}")
    results = {}
    hard = torch.isin(test.dataset.tensors[1], torch.tensor(HARD))
    for options in (
        {"method": "standard"},
        {},
        {"preset": "sharp"},
        {"method": "label-conditional"},
    ):
        uq = LabelShiftUQ(model, layout="pixels", seed=0, progress=False, **options)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", LabelShiftWarning)  # the callback has shown them
            report = uq.calibrate(source).adapt(target).evaluate(test)
        sets = torch.cat([uq(images).sets.cpu() for images, _ in test])
        covered = sets.gather(1, test.dataset.tensors[1][:, None])[:, 0]
        name = "{}={}".format(*options.popitem()) if options else "default"
        of_hard, alarm = float(covered[hard].float().mean()), uq.diagnostics.label_shift_p_value
        figures = report["coverage"], of_hard, report["set_size"], report["brier"]
        results[name] = [*figures, report["model/brier"], alarm]
        print(f"{name:28}{''.join(f'{x:13.3f}' for x in results[name])}")
    return results


def draw(uq, images, masks, path):
    sizes = uq(images).sets.sum(dim=1).cpu()
    figure = Figure(figsize=(7.5, 3.9), layout="constrained")
    grid = figure.subplots(3, len(images), subplot_kw={"xticks": [], "yticks": []})
    rows = (
        ("scene", images[:, 0], {"cmap": "gray", "vmin": 0, "vmax": 1}),
        ("true class", masks, {"cmap": colormaps["tab10"].with_extremes(over="k"), "vmax": 9.5}),
        ("set size", sizes, {"cmap": colormaps["viridis"].resampled(5), "vmin": 0.5, "vmax": 5.5}),
    )
    for axes, (title, pictures, style) in zip(grid, rows, strict=True):
        axes[0].set_ylabel(title)
        for ax, picture in zip(axes, pictures, strict=True):
            shown = ax.imshow(picture.numpy(), **{"vmin": -0.5} | style, interpolation="nearest")
    bar = figure.colorbar(shown, ax=grid[-1], pad=0.01, aspect=8)
    bar.set_ticks(range(1, 6), labels=["1", "2", "3", "4", "5+"])
    figure.savefig(path, dpi=100)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="folder of the four IDX files")
    parser.add_argument("--download", action="store_true", help="fetch them into that folder")
    parser.add_argument("--epochs", type=int, default=8)
    parser.add_argument("--out", type=Path, default="out", help="for logs and the picture")
    arguments = parser.parse_args(arguments)
    if arguments.download:
        download(arguments.data)
    lightning.seed_everything(0)
    train, *held_out = datasets(arguments.data)
    source, target, test = (DataLoader(data, batch_size=64) for data in held_out)

    module = Classifier(Segmenter(), learning_rate=1e-2)
    callback = LabelShiftCallback(source, target, layout="pixels", class_names=NAMES, seed=0)
    trainer = lightning.Trainer(
        max_epochs=arguments.epochs, devices=1, callbacks=[callback], default_root_dir=arguments.out
    )
    trainer.fit(module, DataLoader(train, batch_size=32, shuffle=True))
    trainer.test(module, test, verbose=False)
    print(f"\n{callback.reports[0]}\n\n{callback.uq.forecast()}")

    module.to(trainer.strategy.root_device)
    results = compare_options(module, source, target, test)
    draw(callback.uq, *test.dataset[:6], arguments.out / "pixels.png")
    print(f"\nThe picture is {arguments.out / 'pixels.png'}")
    return results


if __name__ == "__main__":
    main()
