"""The saved file. docs/deployment.md describes its format."""

import hashlib
import io
import os
import pickle
import stat
import uuid
import zipfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

import torch

from .._parts.choices import CUSTOM
from .._parts.fitted import FORMAT_VERSION, check_format
from .._utils.messages import warn
from ..shift._base import Estimator
from .correction import Correction
from .options import Options, restored_options

FilePath = str | os.PathLike[str]

KIND = "torch_lsuq calibration"

_CHECKSUM_LENGTH = 64
_ARCHIVE_END, _ARCHIVE_END_LENGTH = b"PK\x05\x06", 22  # its last two bytes: the comment's length


def payload_of(correction: Any) -> dict[str, Any]:
    """The record that files and checkpoints hold: plain values, and tensors on the CPU."""
    return {
        "kind": KIND,
        "format_version": FORMAT_VERSION,
        "options": correction.options.plain(),
        "state": {name: x.to("cpu", copy=True) for name, x in correction.state_dict().items()},
    }


def pickled(correction: Correction) -> dict[str, Any]:
    """The same record for a pickle, which keeps the device and can name the user's own code."""
    options, record = correction.options, payload_of(correction)
    restored = restored_options(Options.plain(options))
    own = {name: getattr(options, name) for name, x in restored.items() if x == CUSTOM}
    # As bytes, since multiprocessing would share tensors that are gone before they are read.
    torch.save(record["state"], state := io.BytesIO())
    record["state"] = state.getvalue()
    record |= {
        "own": own,
        "device": torch.empty(0, device=correction.device),
        "training": correction.training,
    }
    if isinstance(own.get("estimator"), Estimator):
        record["estimator"] = correction.estimator  # its fit may lie outside its buffers
    return record


def unpickled(record: dict[str, Any], correction: Any = None) -> Correction:
    """``correction`` is one to load into, if it is of another kind."""
    check_payload(record, "This pickle")
    if correction is None:
        correction = Correction(Options(**restored_options(record["options"]) | record["own"]))
        correction.estimator = record.get("estimator", correction.estimator)
    state = torch.load(io.BytesIO(record["state"]), weights_only=True, mmap=False)
    correction.load_state_dict(state)
    # torch.load's map_location has moved the marker, as it would the tensors.
    return correction.to(record["device"].device).train(record["training"])


def write_atomically(path: FilePath, write: Callable[[IO[bytes]], object]) -> None:
    """A reader sees the old file or the new one, never a part.

    What ``torch.save`` writes gets a checksum of all its bytes, as the archive's comment.
    """
    write(whole := io.BytesIO())  # in memory, as torch.save would hide the error of a full disk
    if _is_bare_archive(whole):
        whole.seek(-2, os.SEEK_END)
        whole.write(_CHECKSUM_LENGTH.to_bytes(2, "little"))
        whole.write(_checksum(whole.getbuffer()))
    hidden = f".{uuid.uuid4().hex}.partial"
    if _is_url(path):
        import fsspec
        from fsspec.implementations.local import LocalFileSystem

        filesystem, name = fsspec.core.url_to_fs(path)
        if not isinstance(filesystem, LocalFileSystem):
            _replace_remote(filesystem, name, hidden, whole.getvalue())
            return
        path = name
    final = Path(path).expanduser().resolve()
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = final.with_name(hidden)
    try:
        with partial.open("wb") as file:
            _take_permissions(partial, final)
            file.write(whole.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


def _replace_remote(filesystem: Any, name: str, hidden: str, content: bytes) -> None:
    def upload(place: str) -> None:
        with filesystem.open(place, "wb") as remote:
            remote.write(content)

    if filesystem.isdir(name):  # mv would put the file inside it
        raise IsADirectoryError(f"{name} is a folder. Give the name of a file.")
    folder, slash, _ = name.rpartition("/")
    filesystem.makedirs(folder, exist_ok=True)
    partial = folder + slash + hidden
    try:
        upload(partial)
        try:
            filesystem.mv(partial, name)
        except (NotImplementedError, FileExistsError, FileNotFoundError):
            warn(
                f"This file system cannot move a file onto {name}, so it is written in place, "
                "which is not atomic. Save under a new name each time to keep the earlier file."
            )
            upload(name)
    finally:
        with suppress(OSError, NotImplementedError):
            filesystem.rm_file(partial)


def _take_permissions(new: Path, old: Path) -> None:
    """As far as the file system and our rights allow, the same users can read the new file."""
    with suppress(OSError):
        earlier = old.stat()
        for owner in ((-1, earlier.st_gid), (earlier.st_uid, -1)) if hasattr(os, "chown") else ():
            with suppress(OSError):
                os.chown(new, *owner)
        new.chmod(stat.S_IMODE(earlier.st_mode))


def _is_url(path: FilePath) -> bool:
    return isinstance(path, str) and "://" in path


def _opened(path: FilePath) -> IO[bytes]:
    if not _is_url(path):
        return Path(path).expanduser().open("rb")
    import fsspec

    filesystem, name = fsspec.core.url_to_fs(path)
    with filesystem.open(name, "rb") as remote:
        return io.BytesIO(remote.read())


def read_record(path: FilePath, writer: str) -> Any:
    """The plain values and tensors in a file that ``writer`` should have written."""
    with _opened(path) as file:
        try:
            if not _is_intact(file):
                raise zipfile.BadZipFile("a checksum does not match")
            file.seek(0)
            return torch.load(file, map_location="cpu", weights_only=True, mmap=False)
        except pickle.UnpicklingError as error:
            raise ValueError(
                f"{path} holds objects that cannot be read with weights_only=True, so it is not a "
                f"file from {writer}. If it is a checkpoint that you trust, allow its "
                "classes with torch.serialization.safe_globals([...]); the error above names them. "
                "Or write the calibration alone, with callback.uq.save(path)."
            ) from error
        except Exception as error:
            raise ValueError(
                f"{path} is truncated or corrupt, or is not a file from {writer}. "
                "Copy it again, or calibrate again."
            ) from error


def _checksum(content: memoryview) -> bytes:
    return hashlib.sha256(content).hexdigest().encode()


def _is_bare_archive(file: IO[bytes]) -> bool:
    """Whether it ends as a zip archive without a comment does."""
    file.seek(max(0, file.seek(0, os.SEEK_END) - _ARCHIVE_END_LENGTH))
    return (end := file.read()).startswith(_ARCHIVE_END) and end.endswith(bytes(2))


def _is_intact(file: IO[bytes]) -> bool:
    """An archive without a comment, as from Lightning or release 0.3, has only zip's own checks."""
    if _is_bare_archive(file):
        # torch.load verifies none, can be told to write none, and reads a "folder" as any bytes.
        members = (archive := zipfile.ZipFile(file)).infolist()
        folders = any(member.external_attr & stat.FILE_ATTRIBUTE_DIRECTORY for member in members)
        return not (folders or (any(member.CRC for member in members) and archive.testzip()))
    file.seek(0)
    content = memoryview(file.read())
    return _checksum(content[:-_CHECKSUM_LENGTH]) == content[-_CHECKSUM_LENGTH:]


def read_payload(path: FilePath) -> dict[str, Any]:
    """The record in a saved file, or in a Lightning checkpoint."""
    payload = read_record(path, "LabelShiftUQ.save()")
    if isinstance(payload, dict) and "pytorch-lightning_version" in payload:
        payload = _in_checkpoint(payload, path)
    return check_payload(payload, str(path))


def _is_payload(value: Any) -> bool:
    return isinstance(value, dict) and value.get("kind") == KIND


def _in_checkpoint(checkpoint: dict[str, Any], path: FilePath) -> dict[str, Any]:
    found = {key: x for key, x in checkpoint.get("callbacks", {}).items() if _is_payload(x)}
    if not found:
        raise ValueError(
            f"{path} is a Lightning checkpoint without a calibration: it was written before "
            "LabelShiftCallback had calibrated, or with the weights only. Load the file that "
            "callback.checkpoint_path names, or write one with callback.uq.save(path)."
        )
    if len(found) > 1:
        raise ValueError(
            f"{path} holds {len(found)} calibrations, of {' and '.join(found)}. Load it through "
            "the Trainer with the callback that you want, and write that one with "
            "callback.uq.save(path)."
        )
    (payload,) = found.values()
    if payload.get("sites"):
        warn(
            f"{path} was adapted to several targets, and this wrapper is for none of them. Call "
            "adapt(), or load a file from callback.sites[name].save(path)."
        )
    return payload


def check_payload(payload: Any, source: str) -> dict[str, Any]:
    if not _is_payload(payload):
        raise ValueError(
            f"{source} is not a file from LabelShiftUQ.save(), nor a Lightning checkpoint. Load a "
            "state dict with load_state_dict(), and a stream's file with uq.stream(resume=path)."
        )
    check_format(payload.get("format_version"), source)
    return payload
