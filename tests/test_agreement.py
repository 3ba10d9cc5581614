"""In every method, preset and state, the results agree, and their advice works when followed."""

import json
import re
import warnings
from dataclasses import dataclass, field, replace

import pytest
import torch
from matplotlib.figure import Figure

from tests import populations
from torch_lsuq import LabelShiftUQ, LabelShiftWarning

METHODS = ["weighted", "label-conditional", "robust", "macro", "standard"]
PRESETS = ["default", "sharp", "paper"]
STATES = ["not adapted", "prior", "weights", "target", "alarm", "labelled", "history", "assume"]
DRIFTED = ("alarm", "labelled", "assume")
# Each pair of a method, a preset and a state occurs.
CASES = [
    (method, PRESETS[(m + s) % 3], state)
    for m, method in enumerate(METHODS)
    for s, state in enumerate(STATES)
]


@dataclass(frozen=True)
class User:
    """What a user has done so far. Advice changes that, and everything is then run again."""

    state: str
    drifted: bool
    options: dict
    on_target: bool = False
    said: list = field(default_factory=list, init=False)

    def rows(self, count):
        logits, labels = populations.target(count, 1.0 if self.drifted else 2.0)
        return logits, labels

    def using(self, **options):
        return replace(self, options=self.options | options)

    def hearing(self, work):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", LabelShiftWarning)
            found = work()
        self.said.extend(str(x.message) for x in caught)
        return found

    def wrapper(self):
        torch.manual_seed(0)
        options = (
            self.options | {"assume": "label-shift"} if self.state == "assume" else self.options
        )
        source = self.rows(600) if self.on_target else populations.source(600)
        uq, target = LabelShiftUQ(seed=0, **options).calibrate(source), self.rows(400)[0]
        if self.state == "history":
            uq.add_history({f"site {s}": self.rows(80) for s in range(5)})
        if self.state in ("prior", "weights"):
            given = {"prior": populations.TARGET, "weights": populations.WEIGHTS}
            return uq.adapt(**{self.state: given[self.state]})
        labelled = self.rows(100) if self.state == "labelled" else None
        return uq if self.state == "not adapted" else uq.adapt(target, labelled=labelled)


def label(user):
    return replace(user, state="labelled")


def calibrate_on_labels(user):
    return replace(user, state="target", on_target=True)


# What the package may advise, and the user who has followed it.
ADVICE = {
    r"labelled=|adapt with them|adapt again with more": label,
    r"[Cc]alibrate on (them|(the )?labelled target rows)": calibrate_on_labels,
    r"[Aa]dapt to the new data": lambda user: replace(user, state="target"),
    r"assume='label-shift'\)": lambda user: replace(user, state="assume"),
    r"add_history\(\) in": lambda user: replace(user, state="history"),
    r"confidence=0.95 makes": lambda user: user.using(confidence=0.95),
    r"preset='sharp' without": lambda user: user.using(preset="sharp", method="weighted"),
    r"calibration='scaling'": lambda user: user.using(calibration="scaling"),
    **{
        rf"(use|\(|but|;) ?method='{method}'": lambda user, method=method: user.using(method=method)
        for method in METHODS
    },
}


def results_of(user, uq):
    """Runs everything, and checks that it all tells one story."""
    test = user.rows(400)
    found, forecast, report = uq.diagnostics, uq.forecast(), uq.evaluate(test)
    aims = {"max_error": 0.02}, {"recall": {0: 0.99}}
    policies = [user.hearing(lambda aim=aim: uq.policy(**aim)) for aim in aims]
    results = [found, forecast, report, policies[0].forecast(), policies[1].evaluate(test)]
    for result in results:
        assert json.loads(result.to_json())["verdict"] == result.verdict
        for _, column in result.to_pandas().reset_index().items():
            assert len({isinstance(x, str) for x in column.dropna()}) <= 1
    user.said.extend(result.verdict for result in results)

    assert report.diagnostics == found
    assert found.target_prior == pytest.approx(forecast["class_mix"].value.tolist(), abs=1e-6)
    text, void = str(found), found.set_guarantee.startswith("none: ")
    assert not ("source: no clear sign" in text and re.search("changed: (yes|probably)", text))
    alarm = any(re.match("Label shift does not|The target is unusual", x) for x in user.said)
    assert alarm == (user.state in ("alarm", "assume") and user.drifted and not user.on_target)
    if alarm:
        assert void
        assert found.verdict.startswith("Nothing is promised")
        assert all("no guarantee holds" in x.verdict for x in (forecast, report))
        assert found.chance_of_drift is None or found.chance_of_drift > 0.5
    assert all(("guarantee: none: " in repr(policy)) == alarm for policy in policies)
    assert alarm or not any("no guarantee holds" in x for x in user.said)
    return alarm


@pytest.mark.parametrize(("method", "preset", "state"), CASES)
def test_results_agree_and_advice_works(method, preset, state):
    user = User(state, state in DRIFTED, {"method": method, "preset": preset})
    try:
        uq = user.hearing(user.wrapper)
    except ValueError as error:
        assert (method, state) in [("macro", "labelled"), ("standard", "history")]
        user.said.append(str(error))
    else:
        results_of(user, uq)
        if "backtest()" in " ".join(user.said):
            assert uq.backtest().verdict
    advised = [follow for words, follow in ADVICE.items() if re.search(words, " ".join(user.said))]
    assert advised or state in ("labelled", "history")
    for follow in advised:
        helped = follow(user)
        found = helped.hearing(helped.wrapper).diagnostics
        if follow in (label, calibrate_on_labels):  # labels cure whatever has changed
            assert not found.set_guarantee.startswith("none: ")
            assert not any("no guarantee holds" in x for x in helped.said)


@pytest.mark.filterwarnings("ignore:Label shift does not explain")
def test_drift_that_leaves_the_top_labels_alone_is_still_a_difference():
    uq = LabelShiftUQ(seed=0).calibrate(source := populations.source(3000))
    found = uq.adapt(1.5 * source[0]).diagnostics
    assert found.shift_p_value > 0.01 > found.label_shift_p_value
    assert "differs from the source: yes" in str(found)


def test_a_class_name_cannot_forge_a_line_of_a_policy():
    name = "ill\nERROR\x1b[31m"
    uq = LabelShiftUQ(class_names=[name, "b", "c"]).calibrate(data := populations.source(400))
    with pytest.warns(LabelShiftWarning) as caught:
        policy = uq.policy(recall={name: 0.999})
    legend = [text.get_text() for text in policy.plot(Figure().subplots()).axes[0].legend_.texts]
    for text in (caught[0].message, policy, policy.forecast(), policy.evaluate(data), *legend):
        assert not re.search("\nERROR|\x1b", str(text))
