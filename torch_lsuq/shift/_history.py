"""Labelled rows of earlier sites or periods, and what was learnt from them."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from .._parts.fitted import Fitted
from .._stats.across_sites import Student, angle
from .._stats.design import effective_sample_size
from .._stats.sample import Sample
from .._utils.tensors import by_chunks
from ..calibration._base import floored_log
from ._site_model import Sites, apparent_shifts, fit_sites, slope_and_bias

FEWEST_SITES = 3  # with fewer, the spread between sites is mostly the prior's
# What is kept of one site. Beyond a few hundred rows, sites differ far more than samples do.
_MOST_ROWS, _MOST_CELLS, _FEWEST_ROWS = 1000, 2**18, 50
_COLUMNS = Sites._fields[:-1]

Calibrated = Callable[[Tensor], Tensor]  # from logits to probabilities for the source


def rows_to_keep(num_classes: int) -> int:
    return min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_CELLS // num_classes))


class History(Fitted):
    """Its notes hold the sites' ``names``, ``ordered`` and the ``credibility``."""

    _logits: Tensor  # the columns of Sites
    _log_probs: Tensor
    _labels: Tensor
    _shares: Tensor
    _shifts: Tensor
    _rows: Tensor
    _source_mix: Tensor  # the source's mean probabilities
    _coefficients: Tensor
    _left_out: Tensor

    @property
    def names(self) -> list[str]:
        return self.notes.get("names", [])

    @property
    def credibility(self) -> float:
        """The share of the fit that is applied, as it helped sites that the fit had not seen."""
        return self.notes["credibility"]

    @property
    def sites(self) -> Sites:
        columns = {name: getattr(self, f"_{name}") for name in _COLUMNS}
        return Sites(**columns, ordered=self.notes["ordered"])

    def add(
        self, samples: Mapping[str, Sample], ordered: bool, calibrated: Calibrated, source: Tensor
    ) -> None:
        """A name that is known keeps its place. ``source`` holds the source's logits."""
        known = {name: self.sites.take(slice(s, s + 1)) for s, name in enumerate(self.names)}
        if not known:
            mix = by_chunks(calibrated, source).float().mean(dim=0).clamp_min(1e-9)
            self._store(source.device, _source_mix=mix)
        known |= {name: self._site(rows, calibrated) for name, rows in samples.items()}
        sites = _stacked(list(known.values()))
        self.learn(list(known), sites._replace(ordered=ordered or self.notes.get("ordered", False)))

    def recalibrate(self, calibrated: Calibrated, source: Tensor) -> None:
        """Fit the same sites again, as the source's probabilities have changed."""
        sites, mix = self.sites, by_chunks(calibrated, source).float().mean(dim=0).clamp_min(1e-9)
        self._store(source.device, _source_mix=mix)
        log_probs = torch.stack([floored_log(calibrated(x)).T for x in sites.logits])
        shifts = apparent_shifts(log_probs.exp(), sites.shares, mix, sites.rows)
        self.learn(list(self.names), sites._replace(log_probs=log_probs, shifts=shifts))

    def learn(self, names: list[str], sites: Sites) -> None:
        """Replace the sites, and fit them."""
        coefficients, left_out, credibility = fit_sites(sites)
        columns = {f"_{name}": getattr(sites, name) for name in _COLUMNS}
        self._adopt(sites.rows.device, **columns, _coefficients=coefficients, _left_out=left_out)
        self.notes = {"names": names, "ordered": sites.ordered, "credibility": credibility}

    def _site(self, rows: Sample, calibrated: Calibrated) -> Sites:
        assert rows.labels is not None
        weights = torch.ones_like(rows.labels) if rows.weights is None else rows.weights
        shares, logits = (weights / weights.sum()).float()[None], rows.logits.float()
        log_probs = floored_log(calibrated(logits)).T[None].contiguous()
        count = shares.new_tensor([effective_sample_size(weights, rows.groups)])
        shifts = apparent_shifts(log_probs.exp(), shares, self._source_mix, count)
        return Sites(logits[None], log_probs, rows.labels[None], shares, shifts, count, False)

    def refit_for(self, probs: Tensor | None) -> Tensor:
        """``(1 + K,)`` slope and bias for a target with these probabilities at the source's mix.

        Without any, they are for a typical site.
        """
        if probs is None:
            shifts = torch.tensordot(self.sites.masses / self.sites.masses.sum(), self._shifts, 1)
        else:
            columns = floored_log(probs.float()).exp().T[None]
            rows = columns.new_full((1,), len(probs))
            shifts = apparent_shifts(columns, 1 / rows[:, None], self._source_mix, rows)[0]
        return torch.cat(slope_and_bias(self._coefficients, shifts))

    def left_out_refits(self) -> tuple[Tensor, Tensor]:
        """Each site's ``(S, 1)`` slope and ``(S, K)`` bias, from a fit that has not seen it."""
        return slope_and_bias(self._left_out, self._shifts)

    def left_out_probs(self) -> Tensor:
        """``(S, n, K)``, likewise."""
        return self.sites.probs(self._left_out).mT

    def p_value(self, probs: Tensor, rows: float) -> float:
        """That a target with these source probabilities is like the sites.

        The mean confidence, and the mean probability of each class, are compared with their
        prediction distributions. Bonferroni's rule joins the classes, and then the two tests.
        """
        usual, tests = self._usual()
        return min(1.0, float((usual.p_values(angle(site_figures(probs)), rows) * tests).min()))

    def usual_range(self, rows: float, level: float) -> Tensor:
        """``(2, 1 + K)`` ends of ``site_figures``, beyond which ``p_value`` is below ``level``."""
        usual, tests = self._usual()
        return usual.of_rows(rows).shares((level / 2 / tests).numpy())[1:]

    def _usual(self) -> tuple[Student, Tensor]:
        """The distribution of ``site_figures``, and Bonferroni's factor for each."""
        sites = self.sites
        of_sites = sites.log_probs.exp()
        columns = torch.cat([of_sites.amax(dim=1, keepdim=True), of_sites], dim=1)
        means, size = (columns @ sites.shares[..., None])[..., 0], of_sites.shape[1]
        tests = [2] + [2 if size == 2 else 2 * size] * size  # two classes' means say the same
        usual = Student.of(angle(means), sites.rows[:, None], sites.recency)
        return usual, usual.mean.new_tensor(tests)


def site_figures(probs: Tensor) -> Tensor:
    """``(1 + K,)``: the mean confidence, and the mean probabilities."""
    return torch.cat([probs.amax(dim=1).mean()[None], probs.mean(dim=0)])


def _stacked(sites: list[Sites]) -> Sites:
    """Each is cut or padded to the longest one's rows that have weight."""
    lengths = torch.stack([(x.shares[0] > 0).flip(0).cumsum(0).count_nonzero() for x in sites])
    rows, padded = torch.arange(int(lengths.max()), device=lengths.device), []
    for site, length in zip(sites, lengths, strict=True):
        index = rows % length
        padded.append(
            site._replace(
                logits=site.logits[:, index],
                log_probs=site.log_probs[:, :, index],
                labels=site.labels[:, index],
                shares=site.shares[:, index] * (rows < length),
            )
        )
    columns = {name: torch.cat([getattr(x, name) for x in padded]) for name in _COLUMNS}
    return Sites(**columns, ordered=False)
