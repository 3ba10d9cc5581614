"""From probabilities to actions. This is the per-batch path."""

import io
from contextlib import nullcontext

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._utils.tensors import moved, widest_float

ABSTAIN = -1
_TINY = 1e-30


def claims(probs: Tensor, cutoffs: Tensor) -> Tensor:
    """Each probability over its cutoff. Of several classes that reach theirs, the largest wins."""
    return (probs + _TINY) / (cutoffs + _TINY)


def by_cutoffs(probs: Tensor, cutoffs: Tensor, named: Tensor) -> Tensor:
    """A named class that reaches its cutoff; or else the likeliest other class, if there is one."""
    claim, flagged = claims(probs, cutoffs).masked_fill(~(named & (probs >= cutoffs)), -1).max(1)
    chance, other = probs.masked_fill(named, -1).max(dim=1)
    return torch.where(claim >= 0, flagged, other.masked_fill(chance < 0, ABSTAIN))


class DecisionRule(Fitted):
    """Its notes hold the aim, the guarantee and any warnings, in words."""

    cutoffs: Tensor
    named: Tensor  # the classes that need their cutoff; empty with costs
    costs: Tensor  # (K, K), or (K, K + 1) with abstaining last; empty without costs

    def take(self, device: torch.device, notes: dict[str, object], **tensors: Tensor) -> None:
        self.clear(device)
        self._store(device, **tensors)
        self.notes = notes

    def record(self) -> bytes:
        """For a pickle. As bytes, since multiprocessing would share tensors that are soon gone."""
        torch.save({name: x.cpu() for name, x in self.state_dict().items()}, file := io.BytesIO())
        return file.getvalue()

    @classmethod
    def of_record(cls, record: bytes) -> "DecisionRule":
        rule = cls()
        rule.load_state_dict(torch.load(io.BytesIO(record), weights_only=True, mmap=False))
        return rule

    def forward(self, probs: Tensor) -> Tensor:
        device = probs.device
        if self.costs.numel():
            wide = widest_float(device)  # neither autocast nor TF32 rounds float64
            with torch.autocast("mps", enabled=False) if probs.is_mps else nullcontext():
                actions = (probs.to(wide) @ moved(self.costs, device).to(wide)).argmin(dim=1)
            actions = actions.masked_fill(actions == probs.shape[1], ABSTAIN)
        else:
            actions = by_cutoffs(probs, self.cutoffs.to(device), self.named.to(device))
        return actions.masked_fill(probs[:, 0].isnan(), ABSTAIN)
