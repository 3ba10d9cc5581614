"""Reads a CoNLL file: a word on each line with its tag last, and a blank line after a sentence."""

import codecs
import re


def read_conll(path, known):
    """``(words, tags)`` of each sentence. An entity's first word gets B-, as the model has it.

    ``known`` holds the model's tags.
    """
    sentences, words, tags = [], [], []
    for number, line in enumerate([*lines_of(path), ""], start=1):
        cells = re.findall(r"[^ \t]+", line.strip())  # a word may hold a no-break space
        if cells and cells[0] != "-DOCSTART-":
            tag = cells[-1]
            if tag.startswith("I-") and (not tags or tags[-1][2:] != tag[2:]):
                tag = f"B-{tag[2:]}"
            if len(cells) < 2 or tag not in known:
                raise SystemExit(
                    f"{path}, line {number}: {line.strip()[:40]!r} is not a word and then one of "
                    f"the model's tags ({', '.join(known)}). Mend or remove the line."
                )
            words.append(cells[0])
            tags.append(tag)
        elif words:
            sentences.append((words, tags))
            words, tags = [], []
    if not sentences:
        raise SystemExit(f"{path} has no words. Give a word and its tag on each line.")
    return sentences


def lines_of(path):
    try:
        content = path.read_bytes()
        wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        return re.split(r"\r\n|\r|\n", content.decode("utf-16" if wide else "utf-8-sig"))
    except OSError as error:
        raise SystemExit(f"{path}: {error.strerror}. Give a readable CoNLL file.") from error
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise SystemExit(f"{path}, line {line}: not UTF-8. Save the file as UTF-8.") from error
