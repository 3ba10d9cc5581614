"""What is believed of the target. The weights, thresholds, forecast and alarm all read it."""

from typing import Any

import torch
from torch import Tensor

from .._parts.fitted import KeepsSample
from .._parts.summary import Needs, Summary
from .._stats.design import design_effect
from .._stats.sample import Sample
from .._utils.tensors import cpu_by_default, in_float64
from ._bounds import bounds_from_outputs
from ._goodness import GoodnessOfFit
from ._inference import PosteriorDraws, Proposal, infer
from ._origins import ORIGINS, Known, Origin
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
    _findings: Tensor  # the GoodnessOfFit, then the trust
    _design_effect: Tensor  # of the target's rows, at worst
    _mixes: Tensor  # the PosteriorDraws from target data
    _drifts: Tensor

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
        return GoodnessOfFit(*self._findings.tolist()[:3])

    @property
    def trust(self) -> float:
        """The share of the apparent shift that the weights apply."""
        return float(self._findings[3:].prod())

    @property
    def chance_of_drift(self) -> float:
        """That more than the mix has changed; 0 unless the mix is from target data."""
        return float((self._drifts > 0).float().mean()) if self._drifts.numel() else 0.0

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
        if self._mixes.numel():
            return PosteriorDraws(self._mixes.cpu(), self._drifts.cpu())
        assert self.sample is not None  # release 0.2 stored the sample without the draws
        rows = self.sample
        columns = {} if rows.groups is None else {"groups": rows.groups}
        summary = Summary.of(Needs(sample=True), rows.logits, **columns)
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
            _findings=shifted.new_tensor([*found.goodness, found.trust]),
            _design_effect=shifted.new_tensor(effect),
            _mixes=found.draws and found.draws.mixes,
            _drifts=found.draws and found.draws.drifts,
        )
        self._store_sample(source.prior.device, sample._replace(labels=None))

    def _take(
        self, source: SourceModel, origin: str, mix: Tensor, weights: Tensor, **more: Tensor | None
    ) -> None:
        device, position = source.prior.device, torch.tensor(list(ORIGINS).index(origin))
        self.clear(device)
        self._store(device, mean=mix / mix.sum(), weights=weights, _origin=position)
        self._store(device, **{name: x for name, x in more.items() if x is not None})
