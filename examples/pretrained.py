"""Wrap an ImageNet ResNet-18 without Lightning, and print a set of labels for each new image.

--source holds one folder for each ImageNet class, named by its WordNet id, as in ImageNet's
validation set. --target holds unlabelled images from where the network will run.
"""

import argparse
from pathlib import Path

import torch
from PIL import Image
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder
from torchvision.datasets.folder import is_image_file
from torchvision.models import ResNet18_Weights, resnet18

from torch_lsuq import LabelShiftUQ


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path, required=True)
    parser.add_argument("--target", type=Path, required=True)
    arguments = parser.parse_args(arguments)
    weights = ResNet18_Weights.DEFAULT  # torchvision downloads them on first use
    prepare, names = weights.transforms(), weights.meta["categories"]
    source = ImageFolder(arguments.source, prepare, allow_empty=True)
    if len(source.classes) != len(names):
        parser.error(f"--source needs {len(names)} class folders; it has {len(source.classes)}.")
    files = sorted(path for path in arguments.target.rglob("*") if is_image_file(path.name))

    def load(paths):
        return torch.stack([prepare(Image.open(path).convert("RGB")) for path in paths])

    device = torch.accelerator.current_accelerator(check_available=True) or "cpu"
    uq = LabelShiftUQ(resnet18(weights=weights).to(device), estimator="mlls", class_names=names)
    uq.calibrate(DataLoader(source, batch_size=64))
    uq.adapt(DataLoader(files, batch_size=64, collate_fn=load))

    with torch.no_grad():
        sets = uq(load(files[:10]).to(device)).sets
    for path, chosen in zip(files, sets, strict=False):
        print(f"{path.name}: {'; '.join(names[k] for k in chosen.nonzero()[:, 0])}")


if __name__ == "__main__":
    main()
