"""Calibrate a named-entity tagger on Wikipedia, then deploy it on loan agreements."""

import argparse
import hashlib
import warnings
from pathlib import Path

import torch
from conll import read_conll
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoConfig, AutoModelForTokenClassification, AutoTokenizer

from torch_lsuq import LabelShiftUQ, LabelShiftWarning

SKIP, LABELLED = -100, 100
COLUMNS = "coverage", "short", "of entities", "set size", "alarm"
OPTIONS = {
    "no correction": {"method": "standard"},
    "default": {},
    "preset='sharp'": {"preset": "sharp"},
    "label-conditional": {"method": "label-conditional"},
    f"{LABELLED} labelled": {"repair": True},
}


def encode(sentences, tokenizer, label2id):
    """One padded batch. Each word is labelled at its first piece."""
    words = [words for words, _ in sentences]
    batch = tokenizer(
        words, is_split_into_words=True, padding=True, truncation=True, return_tensors="pt"
    )
    batch["labels"] = torch.full_like(batch["input_ids"], SKIP)
    for row, (_, tags) in enumerate(sentences):
        owners = batch.word_ids(row)
        for position, word in enumerate(owners):
            if word is not None and word not in owners[position - 1 : position]:
                batch["labels"][row, position] = label2id[tags[word]]
    return batch


def tagged(path, name, out):
    """Each sentence's logits and labels. The network runs once; the result is kept."""
    label2id = AutoConfig.from_pretrained(name).label2id
    sentences = sorted(read_conll(path, label2id), key=lambda pair: len(pair[0]))
    key = hashlib.sha256(name.encode() + path.read_bytes()).hexdigest()[:12]
    cache = out / f"{path.name}.{key}.pt"
    if not cache.exists():
        tokenizer = AutoTokenizer.from_pretrained(name)
        model = AutoModelForTokenClassification.from_pretrained(name).eval()
        rows = []
        for start in range(0, len(sentences), 8):
            batch = encode(sentences[start : start + 8], tokenizer, label2id)
            labels, lengths = batch.pop("labels"), batch["attention_mask"].sum(dim=1)
            with torch.no_grad():
                logits = model(**batch).logits
            rows += [(x[:n], y[:n]) for x, y, n in zip(logits, labels, lengths, strict=True)]
        out.mkdir(parents=True, exist_ok=True)
        torch.save(rows, cache)
    return torch.load(cache)


def batches(rows, labelled=True, size=256):
    """Padded batches. A target's labels are all 0: they only mark each word's first piece."""
    for start in range(0, len(rows), size):
        logits, labels = zip(*rows[start : start + size], strict=True)
        labels = pad_sequence(labels, batch_first=True, padding_value=SKIP)
        logits = pad_sequence(logits, batch_first=True)
        yield logits, labels if labelled else labels.clamp_max(0)


def trial(source, target, seed, repair=False, **options):
    """Half of the target's sentences adapt, and the others test."""
    order = torch.randperm(len(target), generator=torch.Generator().manual_seed(seed)).tolist()
    unlabelled, test = ([target[k] for k in order[start::2]] for start in (0, 1))
    uq = LabelShiftUQ(layout="tokens", include_top=False, seed=seed, progress=False, **options)
    few = batches(unlabelled[:LABELLED]) if repair else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LabelShiftWarning)  # the table counts the alarms
        uq.calibrate(batches(source))
        uq.adapt(batches(unlabelled[LABELLED:], labelled=False), labelled=few)
    logits, labels = next(batches(test, size=len(test)))
    entities = labels.masked_fill(labels == 0, SKIP)  # class 0 is O, outside any entity
    return uq, uq.evaluate((logits, labels)), uq.evaluate((logits, entities))


def compare_options(source, target, trials):
    """Print and return each option's means of ``COLUMNS``."""
    print(f"\n{'':22}{''.join(f'{name:>12}' for name in COLUMNS)}")
    means = {}
    for name, options in OPTIONS.items():
        rows = []
        for seed in range(trials):
            uq, words, entities = trial(source, target, seed, **options)
            alarm = uq.diagnostics.label_shift_p_value < 0.01
            coverage = words["coverage"]
            rows.append([coverage, coverage < 0.9, entities["coverage"], words["set_size"], alarm])
        means[name] = torch.tensor(rows).mean(dim=0).tolist()
        print(f"{name:22}{''.join(f'{x:12.3f}' for x in means[name])}")
    return means


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path, required=True, help="a CoNLL file: word ... tag")
    parser.add_argument("--target", type=Path, required=True, help="another")
    parser.add_argument("--model", default="dslim/bert-base-NER")
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--out", type=Path, default="out", help="where the logits are kept")
    arguments = parser.parse_args(arguments)
    names = AutoConfig.from_pretrained(arguments.model).id2label
    source, target = (
        tagged(path, arguments.model, arguments.out)
        for path in (arguments.source, arguments.target)
    )
    print(trial(source, target, 0, class_names=names)[1])
    return compare_options(source, target, arguments.trials)


if __name__ == "__main__":
    main()
