"""What is believed of the target. The weights, thresholds, forecast and alarm all read it."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._parts.fitted import KeepsSample
from .._parts.summary import Needs, Summary
from .._stats.design import design_effect
from .._stats.sample import Sample
from .._utils.tensors import cpu_by_default, in_float64, moved
from .._utils.torch_internals import own_buffers
from ._goodness import GoodnessOfFit
from ._inference import Deferred, PosteriorDraws, Proposal, infer
from ._origins import ORIGINS, Known, Origin, bounds_from_outputs
from ._prior import CAUTIOUS, DriftPrior
from ._source import SourceModel

_KEPT_CELLS = 2**22  # of the target's sample, which is stored with each site


class TargetPosterior(KeepsSample):
    """A ``mean``, ``draws``, ``bounds`` and a ``goodness_of_fit``, however the target is known.

    Each ``take_`` method replaces the belief. Only one from target data keeps a ``sample``.
    """

    mean: Tensor  # the class mix
    weights: Tensor  # over the source's prior; under drift, only the part that is label shift
    top_counts: Tensor  # the target's rows of each predicted class; empty without target data
    _origin: Tensor  # position in ORIGINS
    _given: Tensor  # (2, K), as the origin describes
    _findings: Tensor  # the p-value of no shift, the GoodnessOfFit, then the trust
    _design_effect: Tensor  # of the target's rows, at worst
    _mixes: Tensor  # the PosteriorDraws from target data
    _drifts: Tensor

    # The draws and the p-value of no shift, in place of their buffers. Reading them changes no
    # buffer, as DDP needs all ranks' buffers to keep one shape.
    _details: Deferred | None = None

    @property
    def origin(self) -> Origin:
        return list(ORIGINS.values())[int(self._origin)]

    @property
    def given(self) -> Tensor:
        return in_float64(self._given)

    @property
    def design_effect(self) -> float:
        return float(self._design_effect.prod())

    @property
    def goodness_of_fit(self) -> GoodnessOfFit:
        return GoodnessOfFit(*self._findings.tolist()[1:3])

    @property
    def shift_p_value(self) -> float:
        return next(iter(self._completed()["_findings"].tolist()), torch.nan)

    @property
    def trust(self) -> float:
        """The share of the apparent shift that the weights apply."""
        return float(self._findings[3:].prod())

    @property
    def chance_of_drift(self) -> float:
        """That more than the mix has changed; 0 unless the mix is from target data."""
        drifts = self._completed()["_drifts"]
        return float((drifts > 0).float().mean()) if drifts.numel() else 0.0

    @cpu_by_default
    def draws(self, source: SourceModel) -> PosteriorDraws:
        """On the CPU."""
        if self.origin.estimated:
            return self._inferred_draws(source)
        return self.origin.draws(self.given, source)

    @cpu_by_default
    def bounds(self, source: SourceModel, delta: float) -> tuple[Tensor, Tensor]:
        """A range that holds all the true weights with chance ``1 - delta``, under label shift."""
        if self.origin.estimated:
            effect = self.design_effect
            return bounds_from_outputs(source, self.top_counts, self.sample, effect, delta)
        return self.origin.bounds(self.given, source, delta)

    def _inferred_draws(self, source: SourceModel) -> PosteriorDraws:
        if (stored := self._completed())["_mixes"].numel():
            return PosteriorDraws(stored["_mixes"].cpu(), stored["_drifts"].cpu())
        assert self.sample is not None  # release 0.2 stored the sample without the draws
        summary = Summary.of(Needs(sample=True), **self.sample.columns())
        draws = infer(source, summary, None).draws
        assert draws is not None
        # That release took the target to have no drift, unless its alarm rang.
        return draws if self.goodness_of_fit.alarm else draws.under_label_shift()

    def weights_for(self, source: SourceModel, own_mix: Tensor) -> Tensor:
        """The weights for probabilities whose mean is ``own_mix``, not the source's prior."""
        weights, prior = in_float64(self.weights), in_float64(source.prior)
        if self.origin.exact or not self.origin.shifted:
            return weights
        moved = (weights * prior).where(weights.isfinite(), in_float64(self.mean))
        # A class without rows is taken to have had half of one.
        own_mix = own_mix.to(prior.device).where(prior > 0, 0.5 / int(source.class_rows.sum()))
        rebased = weights ** (1 - self.trust) * (moved / own_mix) ** self.trust
        return torch.where((prior > 0) | (weights != 1), rebased, 1)

    def take_source(self, source: SourceModel) -> None:
        prior = in_float64(source.prior)
        self._take(source, "source", prior, torch.ones_like(prior))

    def take_known(self, source: SourceModel, origin: Known, value: Any) -> None:
        prior = in_float64(source.prior)
        ends = torch.stack(origin.checked_ends(value, len(prior))).to(prior.device)
        point = origin.middle(*ends)
        if origin.exact:
            mix, weights = point * prior if (point * prior).any() else point, point
        else:
            mix, weights = point, (point / prior).nan_to_num(0, torch.inf)
        self._take(source, origin.name, mix, weights, _given=ends)

    def take_labels(self, source: SourceModel, counts: Tensor, groups: Tensor | None) -> None:
        """From the labelled rows' counts, with half a row a class added at the source's mix."""
        rows, prior = in_float64(counts), in_float64(source.prior)
        mix = rows + prior * len(prior) / 2
        mix, given = mix / mix.sum(), torch.stack([rows, rows / design_effect(groups)])
        self._take(source, "labelled", mix, torch.where(prior > 0, mix / prior, 1), _given=given)

    def revise_mean(self, source: SourceModel, mix: Tensor) -> None:
        """Take this mix, whatever part of its change is label shift."""
        prior = in_float64(source.prior)
        mix = mix.to(prior.device) / float(mix.sum())
        self._store(self.mean.device, mean=mix, weights=torch.where(prior > 0, mix / prior, 1))

    def revise_test(self, p_value: float) -> None:
        """A history has put its own test in the place of the test of label shift."""
        findings = self._findings.clone()
        findings[1] = p_value
        self._store(self.mean.device, _findings=findings)

    def take_data(
        self,
        source: SourceModel,
        target: Summary,
        proposal: Proposal | None,
        drift: DriftPrior = CAUTIOUS,
    ) -> None:
        found, prior = infer(source, target, proposal, drift), in_float64(source.prior)
        shifted = found.label_shift.to(prior.device)
        # Shrunk as log weights, which is how they enter the logits.
        weights = torch.where(prior > 0, shifted / prior, 1) ** found.trust
        weights = torch.where(prior > 0, weights / (weights @ prior), 1)
        sample = Sample.of(target.sample).thinned(max(1, _KEPT_CELLS // len(prior)))
        groups = target.rows.columns().get("groups")
        # A target without ids is taken to be as dependent as the source.
        effect = float(source.design_effects.min()) if groups is None else design_effect(groups)
        self._take(
            source,
            "target",
            found.mean,
            weights,
            top_counts=target.counts("top"),
            _findings=shifted.new_tensor([torch.nan, *found.goodness, found.trust]),
            _design_effect=shifted.new_tensor(effect),
        )
        self._details = found.details
        self._store_sample(source.prior.device, sample._replace(labels=None))

    def _take(
        self, source: SourceModel, origin: str, mix: Tensor, weights: Tensor, **more: Tensor
    ) -> None:
        device, position = source.prior.device, torch.tensor(list(ORIGINS).index(origin))
        self.clear(device)
        self._store(device, mean=mix / mix.sum(), weights=weights, _origin=position, **more)
        self._details = None

    def _completed(self) -> dict[str, Tensor]:
        """The buffers, with the details in their places; those are on the CPU."""
        buffers = dict(own_buffers(self))
        if self._details is not None:
            p_value, draws = self._details()
            findings = self._findings.cpu()
            buffers["_findings"] = torch.cat([findings.new_tensor([p_value]), findings[1:]])
            buffers.update(zip(("_mixes", "_drifts"), draws or (), strict=False))
        return buffers

    def _to_store(self) -> dict[str, Tensor]:
        return {name: moved(x, self.mean.device) for name, x in self._completed().items()}

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._details is not None:
            destination.update({prefix + k: x.contiguous() for k, x in self._to_store().items()})

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        if prefix + "_findings" in state_dict:
            self._details = None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_buffers": self._to_store(), "_details": None}

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Any:
        self._completed()  # or the rows behind the details would stay on the old device
        return super()._apply(fn, recurse)
