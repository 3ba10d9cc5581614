"""Saving that fails, and files that are damaged."""

import errno
import hashlib
import signal
import uuid
import zipfile

import fsspec
import pytest
import torch
from fsspec.implementations.memory import MemoryFile, MemoryFileSystem

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning


@pytest.fixture
def uq():
    return LabelShiftUQ(seed=0).calibrate(populations.source(600))


@pytest.fixture
def folder():
    yield (name := f"memory://{uuid.uuid4().hex}")
    MemoryFileSystem().rm(name, recursive=True)


def names_in(folder):
    return [x.rpartition("/")[2] for x in MemoryFileSystem().find(folder)]


@pytest.mark.parametrize("kind", ["wrapper", "stream"])
def test_any_flipped_bit_and_any_cut_is_refused(uq, kind, tmp_path):
    saved, load = uq, LabelShiftUQ.load
    if kind == "stream":
        saved, load = uq.stream(), lambda path: uq.stream(resume=path)
    saved.save(path := tmp_path / "saved.pt")
    load(path)
    raw = path.read_bytes()
    assert raw[-64:].decode() == hashlib.sha256(raw[:-64]).hexdigest()
    for place in [*range(0, len(raw), len(raw) // 40), *range(len(raw) - 90, len(raw))]:
        flipped = bytearray(raw)
        flipped[place] ^= 0x40
        for damaged in (flipped, raw[:place]):
            path.write_bytes(damaged)
            with pytest.raises(ValueError, match="truncated or corrupt"):
                load(path)


def test_a_file_without_our_checksum_has_the_archives_own_checks(uq, tmp_path):
    uq.save(path := tmp_path / "uq.pt")
    torch.save(torch.load(path, weights_only=True), path)
    assert LabelShiftUQ.load(path).source_prior.equal(uq.source_prior)
    with zipfile.ZipFile(path) as archive:
        raw, name, start = bytearray(path.read_bytes()), archive.namelist()[-3], archive.start_dir
    raw[raw.index(name.encode(), start) - 8] ^= 0x10  # marks the member as a folder
    path.write_bytes(raw)
    with pytest.raises(ValueError, match="truncated or corrupt"):
        LabelShiftUQ.load(path)


def test_a_full_disk_raises_its_own_error_and_keeps_the_earlier_file(uq, tmp_path):
    resource = pytest.importorskip("resource")
    uq.save(path := tmp_path / "uq.pt")
    earlier, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    try:
        for room in range(4096, len(earlier), 8192):
            resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
            with pytest.raises(OSError, match="too large"):
                uq.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert path.read_bytes() == earlier
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("cache", ["", "simplecache::"])
def test_saving_to_a_url_again_replaces_the_file(uq, folder, cache):
    uq.save(url := f"{cache}{folder}/uq.pt")
    uq.adapt(prior=populations.TARGET).save(url)
    assert LabelShiftUQ.load(url).target_prior.equal(uq.target_prior)
    assert names_in(folder) == ["uq.pt"]


def test_an_upload_that_breaks_off_keeps_the_earlier_file(uq, folder, monkeypatch):
    uq.save(url := f"{folder}/uq.pt")
    earlier, write = fsspec.filesystem("memory").cat_file(url), MemoryFile.write

    def half(file, content):
        write(file, content[: len(content) // 2])
        file.commit()
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(MemoryFile, "write", half)
        with pytest.raises(OSError, match="No space left"):
            uq.save(url)
    assert fsspec.filesystem("memory").cat_file(url) == earlier
    assert names_in(folder) == ["uq.pt"]
    with pytest.raises(IsADirectoryError):
        uq.save(folder)


def test_a_file_system_that_cannot_move_is_written_in_place(uq, folder, monkeypatch):
    def refuse(*_):
        raise NotImplementedError

    monkeypatch.setattr(MemoryFileSystem, "mv", refuse)
    with pytest.warns(LabelShiftWarning, match="not atomic"):
        uq.save(url := f"{folder}/uq.pt")
    assert LabelShiftUQ.load(url).source_prior.equal(uq.source_prior)
    assert names_in(folder) == ["uq.pt"]
