"""The bounded samples that a calibration keeps, for the tests, the forecast and ``confidence``."""

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._parts.summary import Summary, kept_rows
from .._utils.torch_internals import own_buffers
from ..functional._sample import Sample


class Kept(Fitted):
    """Uniform samples of the source and of the last target. The first release kept none."""

    _source_logits: Tensor
    _source_labels: Tensor
    _source_groups: Tensor
    calibrates: Tensor  # marks the source rows of the calibration part
    _target_logits: Tensor
    _target_groups: Tensor
    _target_rows: Tensor
    _labelled_logits: Tensor
    _labelled_labels: Tensor
    _labelled_groups: Tensor

    @property
    def source(self) -> Sample | None:
        return _sample(self._source_logits, self._source_labels, self._source_groups)

    @property
    def target(self) -> Sample | None:
        return _sample(self._target_logits, None, self._target_groups)

    @property
    def labelled(self) -> Sample | None:
        """The labelled target rows, while they set the thresholds."""
        return _sample(self._labelled_logits, self._labelled_labels, self._labelled_groups)

    @property
    def target_rows(self) -> int:
        """How many rows ``target`` was sampled from."""
        return int(self._target_rows.sum())

    def keep_source(self, estimation: Summary, calibration: Summary) -> None:
        columns = kept_rows(estimation, calibration)
        self._keep("_source", columns, calibration.device)
        self._store(calibration.device, calibrates=columns["part"] == 1)

    def keep_target(self, target: Summary | None) -> None:
        device = self.calibrates.device
        self._keep("_target", {} if target is None else kept_rows(target), device)
        self._store(device, _target_rows=torch.tensor([] if target is None else [len(target)]))

    def keep_labelled(self, columns: dict[str, Tensor]) -> None:
        self._keep("_labelled", columns, self.calibrates.device)

    def _keep(self, role: str, columns: dict[str, Tensor], device: torch.device) -> None:
        names = [x for x in ("logits", "labels", "groups") if hasattr(self, f"{role}_{x}")]
        for name in names:
            column = columns.get(name, torch.empty(0, device="cpu"))
            if column.device == device and not column.is_inference():
                # kept_rows made it, so it needs no copy.
                own_buffers(self)[f"{role}_{name}"] = column
            else:
                self._store(device, **{f"{role}_{name}": column})


def _sample(logits: Tensor, labels: Tensor | None, groups: Tensor) -> Sample | None:
    return Sample(logits, labels, groups if groups.numel() else None) if logits.numel() else None
