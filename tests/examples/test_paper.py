"""Each of the paper's experiments, with few trials."""

import os
import runpy
import sys
from importlib import import_module
from pathlib import Path

import pytest
import torch
from matplotlib.image import imread

FOLDER = Path(__file__).parents[2] / "examples" / "paper"


@pytest.fixture(autouse=True)
def as_scripts(monkeypatch):
    """Let the scripts import their neighbours; leave no module or seed behind."""
    monkeypatch.syspath_prepend(FOLDER)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
    for path in FOLDER.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.fixture
def run(tmp_path, capsys):
    def run(name, trials, *options):
        out = tmp_path / "new" / "folder"
        argv = ["--trials", trials, "--out", out, *options]
        results = import_module(name).main([str(word) for word in argv])
        printed = capsys.readouterr().out
        assert f"(standard error) of {trials} trials" in printed
        assert "nan" not in printed
        assert imread(out / f"{name}.png").std() > 0.05
        return results

    return run


@pytest.fixture
def wines(tmp_path):
    """A made-up file in which alcohol tells the quality, with noise."""
    quality = torch.randint(4, 9, (3000,))
    table = torch.tensor([7, 0.3, 0.3, 6, 0.05, 35, 140, 1, 3.2, 0.5, 0, 0])
    table = table * (1 + 0.02 * torch.randn(3000, 12))
    table[:, 10], table[:, 11] = 5 + quality + 0.8 * torch.randn(3000), quality
    path = tmp_path / "wines.csv"
    path.write_text("\n".join(",".join(map(str, row)) for row in table.tolist()))
    return path


def means(results, column):
    return {row: float(found[column].mean()) for row, found in results.items() if column in found}


def test_three_gaussians(run):
    results = run("three_gaussians", 20)
    assert list(results) == ["uncorrected", "true weights", "BBSE-soft", "label-conditional"]
    # From an independent implementation; the margins are four standard errors.
    coverage, size = (list(means(results, name).values()) for name in ("coverage", "size"))
    assert coverage == pytest.approx([0.846, 0.901, 0.901, 0.903], abs=0.016)
    assert size == pytest.approx([1.60, 1.84, 1.84, 1.79], abs=0.07)


def test_three_gaussians_uses_the_weights_of_bbse_as_they_are(monkeypatch):
    script, seen = import_module("three_gaussians"), {}

    class Watched(script.LabelShiftUQ):
        def calibrate(self, source, *, estimation):
            seen["estimation"] = estimation
            return super().calibrate(source, estimation=estimation)

        def adapt(self, target=None, **known):
            super().adapt(target, **known)
            seen.update(target=target, weights=self.weights)

    def probs(points):
        return script.THREE.bayes_logits(points).double().softmax(dim=1)

    monkeypatch.setattr(script, "LabelShiftUQ", Watched)
    monkeypatch.setattr(script, "ROWS", 300)  # so few that the defaults would shrink the weights
    for _ in range(5):
        script.draw_sets()
        points, labels = seen["estimation"]
        confusion = probs(points).T @ torch.eye(3).double()[labels] / len(labels)
        weights = torch.linalg.solve(confusion, probs(seen["target"]).mean(dim=0))
        assert weights.min() > 0
        found = seen["weights"].double()
        assert torch.allclose(found / found.sum(), weights / weights.sum(), atol=1e-4)


def test_two_gaussians(run):
    results = run("two_gaussians", 5)
    error = means(results, "calibration error")
    assert max(error["true weights"], error["BBSE-soft"]) < 0.03 < 0.08 < error["uncorrected"]
    shares = means(results, "share of class 1")
    assert shares == pytest.approx({"source": 0.5, "target": 0.8}, abs=0.05)


def test_randomization(run):
    results = run("randomization", 8)
    *exact, with_top = means(results, "coverage").values()
    assert exact == pytest.approx([0.95] * 3, abs=0.01)
    assert with_top > exact[1]
    thresholds = list(means(results, "10000 rows").values())
    assert thresholds[1] == thresholds[3] == pytest.approx(0.95, abs=0.004)
    for column in ("threshold", "size", "worst band"):
        found = means(results, column)
        assert found["not randomized"] < found["scheme 2"] < found["scheme 1"]


def test_label_conditional(run, monkeypatch):
    monkeypatch.setattr(import_module("network"), "PATIENCE", 3)
    results = run("label_conditional", 4)
    assert len(results) == 6
    assert min(means(results, "coverage").values()) > 0.85
    for column in ("size", "rare class coverage"):
        found = means(results, column)
        assert found["source, 350 rows: label-conditional"] > found["source, 350 rows: weighted"]


def test_wine_coverage(run, wines, monkeypatch):
    monkeypatch.setattr(import_module("network"), "EPOCHS", 8)
    results = run("wine_coverage", 4, "--csv", wines)
    assert means(results["resample first"], "seen in training")["uncorrected"] > 0.3
    assert means(results["split first"], "seen in training")["uncorrected"] == 0
    for found in results.values():
        coverage = means(found, "coverage")
        assert min(coverage["true weights"], coverage["BBSE-soft"]) > 0.85
        assert coverage["true weights"] > coverage["uncorrected"]


def assert_correction_helps(results):
    assert list(results) == ["resample first", "split first"]
    for found in results.values():
        error = means(found, "calibration error")
        assert max(error["true weights"], error["BBSE-soft"]) < 0.7 * error["uncorrected"]


def test_wine_reliability(run, wines):
    assert_correction_helps(run("wine_reliability", 3, "--csv", wines))


@pytest.mark.skipif(not os.environ.get("LSUQ_DATA"), reason="LSUQ_DATA is not set")
def test_wine_reliability_on_the_published_file(run):
    assert_correction_helps(run("wine_reliability", 5))


@pytest.mark.parametrize(("order", "repeats"), [("resample first", True), ("split first", False)])
def test_parts_have_their_mix_and_share_rows_only_if_resampled_first(order, repeats):
    labels, source, target = torch.randint(2, (2000,)), [0.8, 0.2], [0.3, 0.7]
    rows = import_module("wine_splits").draw_rows(
        labels,
        (torch.tensor(source), {"training": 3000, "calibration": 2000}),
        (torch.tensor(target), {"test": 2500}),
        order,
    )
    assert [len(part) for part in rows.values()] == [3000, 2000, 2500]
    shares = [float(labels[part].float().mean()) for part in rows.values()]
    assert shares == pytest.approx([0.2, 0.2, 0.7], abs=0.04)
    assert torch.isin(rows["calibration"], rows["training"]).any() == repeats
    assert not torch.isin(rows["test"], torch.cat([rows["training"], rows["calibration"]])).any()


def test_the_seed_decides_the_results(tmp_path, monkeypatch):
    script = import_module("three_gaussians")
    monkeypatch.setattr(script.figures, "save", lambda figure, path: None)
    first, again, other = (
        means(script.main(["--trials", "2", "--out", str(tmp_path), "--seed", seed]), "size")
        for seed in "001"
    )
    assert first == again != other


def test_the_table_gives_standard_errors(capsys):
    results = {"row": {"size": torch.tensor([1.0, 3.0])}}
    import_module("experiment").print_table("Title", results, ["size"])
    assert capsys.readouterr().out == "Title\n     size\nrow  2.0000 (1.0000)\n\n"


def test_one_trial_is_refused(capsys):
    with pytest.raises(SystemExit):
        import_module("three_gaussians").main(["--trials", "1"])
    assert "at least 2" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["wine_coverage", "wine_reliability"])
@pytest.mark.parametrize(("rows", "message"), [(0, "no wines"), (1, "Too few wines")])
def test_bad_wine_data_ends_with_a_message(name, rows, message, wines, tmp_path, monkeypatch):
    wines.write_text("\n".join(wines.read_text().splitlines()[:rows]))
    monkeypatch.setattr(sys, "argv", [name, "--csv", str(wines), "--out", str(tmp_path)])
    with pytest.raises(SystemExit, match=f"error: .*{message}"):
        runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
