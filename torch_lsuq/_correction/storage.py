"""The saved file. docs/deployment.md describes its format."""

import io
import os
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import torch

from .._parts.fitted import FORMAT_VERSION, check_format
from .correction import Correction

FilePath = str | os.PathLike[str]

KIND = "torch_lsuq calibration"


def payload_of(correction: Correction) -> dict[str, Any]:
    """The record that files and checkpoints hold: plain values, and tensors on the CPU."""
    return {
        "kind": KIND,
        "format_version": FORMAT_VERSION,
        "options": correction.options.plain(),
        "state": {name: x.to("cpu", copy=True) for name, x in correction.state_dict().items()},
    }


def write_atomically(path: FilePath, write: Callable[[IO[bytes]], object]) -> None:
    """A reader sees the old file or the new one, never a part. A URL is written in one piece."""
    if _is_url(path):
        import fsspec
        from fsspec.implementations.local import LocalFileSystem

        write(whole := io.BytesIO())
        filesystem, name = fsspec.core.url_to_fs(path)
        if not isinstance(filesystem, LocalFileSystem):
            filesystem.makedirs(name.rpartition("/")[0], exist_ok=True)
            with filesystem.open(name, "wb") as remote:
                remote.write(whole.getvalue())
            return
        path = name
    final = Path(path).resolve()
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = final.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("wb") as file:
            write(file)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


def _is_url(path: FilePath) -> bool:
    return isinstance(path, str) and "://" in path


def _opened(path: FilePath) -> IO[bytes]:
    if not _is_url(path):
        return Path(path).open("rb")
    import fsspec

    filesystem, name = fsspec.core.url_to_fs(path)
    with filesystem.open(name, "rb") as remote:
        return io.BytesIO(remote.read())


def read_payload(path: FilePath) -> dict[str, Any]:
    with _opened(path) as file:
        try:
            # torch.load does not verify the archive's checksums.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile("a checksum does not match")
            file.seek(0)
            payload = torch.load(file, map_location="cpu", weights_only=True)
        except Exception as error:
            raise ValueError(
                f"{path} is truncated or corrupt, or is not a file from LabelShiftUQ.save(). "
                "Copy it again, or calibrate again."
            ) from error
    return check_payload(payload, str(path))


def check_payload(payload: Any, source: str) -> dict[str, Any]:
    if not isinstance(payload, dict) or payload.get("kind") != KIND:
        raise ValueError(
            f"{source} is not a file from LabelShiftUQ.save(). Load a state dict with "
            "load_state_dict(), and a Lightning checkpoint through the Trainer."
        )
    check_format(payload.get("format_version"), source)
    return payload
