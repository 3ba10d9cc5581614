import pickle

import pytest
import torch

from tests import populations
from tests.history.common import calibrated, site, sites
from tests.populations import coverage, mean_and_error
from torch_lsuq import LabelShiftUQ, LabelShiftWarning
from torch_lsuq._utils.messages import quietly


def brier(probs, labels):
    return float((probs - torch.eye(3)[labels]).square().sum(dim=1).mean())


@pytest.mark.parametrize("preset", ["sharp", "default"])
def test_a_new_site_is_covered_and_its_bounds_hold(preset):
    uq, found = calibrated(preset=preset, include_top=False), []
    for _ in range(40):
        logits, labels = target = site(1500)
        with quietly():
            new = uq.fork().add_history(sites(8, 200)).adapt(logits)
            sure, (sets, probs, _) = new.fork(confidence=0.8), new(logits)
            _, low, high = new.forecast()["accuracy"]
            policy, flags = new.policy(max_error=0.15), new.policy(recall={0: 0.8})
        found.append(
            [
                coverage(sets, labels),
                coverage(uq(logits).sets, labels),
                brier(probs, labels) / brier(uq(logits).probs, labels),
                coverage(sure(logits).sets, labels) >= 0.9,
                low <= (probs.argmax(dim=1) == labels).float().mean() <= high,
                policy.evaluate(target)["error"] <= 0.15 and policy(logits).max() >= 0,
                0.8 <= flags.evaluate(target)["recall"][0] < 0.99,
                new.diagnostics.label_shift_p_value >= 0.01,
            ]
        )
    covered, plain, ratio, reached, *held = (
        mean_and_error([*map(float, x)]) for x in zip(*found, strict=True)
    )
    assert abs(covered[0] - 0.9) < 3 * covered[1] < 0.03
    assert plain[0] < 0.85
    assert ratio[0] < 0.85
    assert reached[0] > 0.8 - 3 * (0.8 * 0.2 / 40) ** 0.5
    assert min(mean for mean, _ in held) > 0.95 - 3 * (0.95 * 0.05 / 40) ** 0.5


def test_sites_like_the_source_leave_the_probabilities_nearly_alone():
    uq, (logits, labels) = calibrated(), populations.source(5000)
    before = brier(uq(logits).probs, labels)
    uq.add_history({s: populations.source(50) for s in range(5)}).adapt(logits)
    assert brier(uq(logits).probs, labels) < 1.02 * before


def test_under_strong_label_shift_it_learns_to_believe_the_outputs():
    def shifted(rows):
        mix = torch.distributions.Dirichlet(torch.ones(3)).sample()
        return populations.draw(mix, rows, source=populations.SOURCE)

    uq = calibrated().add_history({s: shifted(400) for s in range(15)})
    logits, _ = populations.draw([0.7, 0.1, 0.2], 3000, source=populations.SOURCE)
    assert uq.adapt(logits).target_prior.tolist() == pytest.approx([0.7, 0.1, 0.2], abs=0.05)


@pytest.mark.parametrize("method", ["label-conditional", "macro", "robust"])
def test_each_method_keeps_its_kind_of_promise(method):
    uq = calibrated(method=method, include_top=False).add_history(sites(10, 800, spread=0))
    logits, labels = site(9000, spread=0)
    sets = uq.adapt(logits)(logits).sets
    own = torch.tensor([coverage(sets[labels == k], labels[labels == k]) for k in range(3)])
    promised = {"label-conditional": own.min(), "macro": own.mean()}
    assert promised.get(method, coverage(sets, labels)) == pytest.approx(0.9, abs=0.035)
    assert uq.diagnostics.set_guarantee.startswith("approximate")


def test_with_labelled_rows_too_coverage_is_finite_sample():
    uq, found = calibrated(include_top=False).add_history(sites(6)), []
    for _ in range(80):  # a site unlike the history's
        logits, labels = site(400, gap=0.6)
        with quietly():
            uq.adapt(logits, labelled=(logits[:19], labels[:19]))
        found.append(coverage(uq(logits[19:]).sets, labels[19:]))
    mean, error = mean_and_error(found)
    assert abs(mean - 0.9) < 3 * error
    assert uq.diagnostics.set_guarantee.startswith("finite-sample")


def test_the_alarm_rings_for_a_target_that_is_unusual_among_the_sites():
    uq = calibrated().add_history(sites(10))
    assert uq.adapt(site(2000)[0]).diagnostics.set_guarantee.startswith("approximate")
    with pytest.warns(LabelShiftWarning, match="unusual among the history's sites"):
        uq.adapt(site(2000)[0] / 4)
    assert uq.diagnostics.set_guarantee.startswith("none")
    assert "unusual" in uq.forecast().verdict
    assert "none" in repr(uq.policy(costs=1 - torch.eye(3)))


def test_a_monthly_job_runs_only_new_rows_through_the_network(tmp_path):
    network, rows, months = populations.identity(), [], sites(6)
    network.register_forward_hook(lambda _, inputs, outputs: rows.append(len(outputs)))
    target, whole = site()[0], calibrated(network)
    whole.save(tmp_path / "uq.pt")
    for name, month in months.items():
        rows.clear()
        with quietly():
            uq = LabelShiftUQ.load(tmp_path / "uq.pt", network)
            uq.add_history({name: site(30)}, ordered=True).add_history({name: month})
            uq.adapt(target).save(tmp_path / "uq.pt")
        assert sum(rows) == 830
    whole.add_history(months, ordered=True).adapt(target)
    restored = LabelShiftUQ(network, preset="sharp", seed=0)
    restored.load_state_dict(uq.state_dict())
    bare = LabelShiftUQ.load(tmp_path / "uq.pt")
    for twin in (uq, restored, pickle.loads(pickle.dumps(bare))):
        assert twin.from_logits(target).probs.allclose(whole(target).probs, atol=1e-5)
        assert twin.thresholds.allclose(whole.thresholds, atol=1e-5)


def test_the_order_of_adapting_and_adding_does_not_matter():
    uq, history, target = calibrated(), sites(4), site()[0]
    with quietly():
        early = uq.fork().adapt(target).add_history(history)
    late = uq.fork().add_history(history).adapt(target)
    assert early.thresholds.equal(late.thresholds)
    assert late.adapt(prior=populations.TARGET).thresholds.equal(
        uq.adapt(prior=populations.TARGET).thresholds
    )


def test_memory_is_bounded_for_each_of_a_hundred_sites():
    uq = calibrated().add_history(sites(99, 20) | {"large": site(30_000)})
    assert uq._correction.history.sites.logits.shape == (100, 1000, 3)
    logits, labels = site(3000, spread=0)
    assert coverage(uq.adapt(logits)(logits).sets, labels) == pytest.approx(0.9, abs=0.04)


def test_a_site_of_few_groups_counts_for_less():
    def grouped(data, size):
        return *data, torch.arange(len(data[1])) // size

    uq = LabelShiftUQ(group_fn=lambda x: x[2]).calibrate(grouped(populations.source(), 1))
    uq.add_history({size: grouped(site(), size) for size in (1, 10, 100)})
    assert uq._correction.history.sites.rows.tolist() == pytest.approx([400, 40, 4])


def test_too_few_sites_say_how_many_are_needed():
    uq, target = calibrated(confidence=0.8), site()[0]
    with pytest.warns(LabelShiftWarning, match="at least 3 sites"):
        uq.add_history(sites(1))
    with pytest.warns(LabelShiftWarning, match="confidence=0.8 needs at least 4 sites"):
        uq.adapt(target)
    assert "at least 3 sites" in uq.diagnostics.set_guarantee
    assert "at least 4 sites" in uq.backtest().verdict
    assert uq.add_history(sites(4)).adapt(target).diagnostics.set_guarantee.startswith("approx")


def test_a_changed_network_voids_the_history():
    network, target = populations.identity(), site()[0]
    uq = calibrated(network).add_history(sites(4)).adapt(target)
    network.weight.data *= 1.1
    with pytest.warns(LabelShiftWarning) as warned:
        uq.adapt(target)
    assert any("voids the history" in str(x.message) for x in warned)
    with pytest.raises(RuntimeError, match="no history"), quietly():
        uq.backtest()
    with pytest.warns(LabelShiftWarning, match="history is dropped"):
        calibrated().add_history(sites(3)).calibrate(populations.source())


def test_asserted_label_shift_outranks_the_history():
    uq, target = calibrated(), populations.target()[0]
    expected = uq.fork(assume="label-shift").adapt(target).thresholds
    with quietly():
        uq.add_history(sites(4)).adapt(target)
    assert uq.fork(assume="label-shift").thresholds.allclose(expected)


def test_labelled_rows_from_elsewhere_get_the_advice_to_use_a_history():
    with pytest.warns(LabelShiftWarning) as warned:
        calibrated().adapt(populations.source()[0], labelled=site(400))
    assert any("add_history()" in str(x.message) for x in warned)


@pytest.mark.parametrize(
    ("history", "error", "words"),
    [
        ([site()], TypeError, "map each site's name"),
        ({}, ValueError, "at least one site"),
        ({1: site(), "1": site()}, ValueError, "differ as text"),
        ({"good": site(), "bad": site()[0]}, ValueError, "needs labels"),
        ({"bad": []}, ValueError, "history 'bad' data is empty"),
        ({"bad": populations.uniform(4, 50)}, ValueError, "3 classes"),
    ],
)
def test_a_bad_history_is_refused_and_changes_nothing(history, error, words):
    uq = calibrated().add_history(sites(3))
    before = uq.state_dict()
    with pytest.raises(error, match=words):
        uq.add_history(history)
    assert all(x.equal(before[key]) for key, x in uq.state_dict().items())


def test_policies_for_several_classes_forecast_what_is_counted():
    target = site(8000, spread=0)
    uq = calibrated().add_history(sites(12, spread=0.05)).adapt(target[0])
    aims = {"recall": {0: 0.6, 2: 0.6}}, {"precision": {0: 0.75, 2: 0.8}}, {"max_error": 0.15}
    for aim in (*aims, {"costs": 1 - torch.eye(3), "abstain_cost": 0.2}):
        policy = uq.policy(**aim)
        ahead, counted = policy.forecast(0.99), policy.evaluate(target)
        for key, (_, low, high) in ahead.items():
            value = torch.as_tensor(counted[key])
            assert ((low - 0.01 <= value) & (value <= high + 0.01) | value.isnan()).all(), key
        for kind in aim.keys() & {"recall", "precision"}:
            assert all(counted[kind][k] >= level for k, level in aim[kind].items())
        assert policy.plot().axes
    with pytest.raises(ValueError, match="together"):
        uq.policy(recall={0: 0.97, 2: 0.97})
    with pytest.warns(LabelShiftWarning, match=r"promised is max_error=(.*)\. Ask") as warned:
        uq.policy(max_error=0.001)
    offered = float(str(warned[0].message).split("max_error=")[2].split(". ")[0])
    assert uq.policy(max_error=offered)(target[0]).max() >= 0


def test_every_figure_of_the_forecast_holds():
    from sklearn import metrics

    logits, labels = site(8000, spread=0)
    uq = calibrated().add_history(sites(12, spread=0.05)).adapt(logits)
    (sets, probs, _), ahead = uq(logits), uq.forecast(0.99)
    top, hot = probs.argmax(dim=1), torch.eye(3)[labels]
    counted = dict(
        zip(
            ("precision", "recall", "f1"),
            metrics.precision_recall_fscore_support(labels, top),
            strict=False,
        )
    ) | {
        "coverage": coverage(sets, labels),
        "accuracy": (top == labels).float().mean(),
        "brier": brier(probs, labels),
        "class_mix": hot.mean(dim=0),
        "class_coverage": (sets * hot).sum(dim=0) / hot.sum(dim=0),
        "auroc": metrics.roc_auc_score(hot, probs, average=None),
        "confusion": metrics.confusion_matrix(labels, top, normalize="all"),
    }
    for key, (_, low, high) in ahead.items():
        value = torch.as_tensor(counted[key])
        assert ((low <= value) & (value <= high)).all(), key
        assert not torch.as_tensor(ahead[key].unknown).any(), key
