"""TorchCP and MAPIE behind ``fit(logits, labels)`` and a call on logits; abstention's EM."""

import contextlib
import io
import sys
from importlib.util import find_spec, module_from_spec

import numpy as np
import torch
from sklearn.base import BaseEstimator, ClassifierMixin


def installed(*packages):
    missing = [name for name in packages if name not in sys.modules and not find_spec(name)]
    if missing:
        print(f"Skipping {', '.join(missing)}: not installed. See docs/benchmarks.md.")
    return not missing


class TorchCP:
    def __init__(self, score="APS", device="cpu"):
        # Its packages' own __init__ files need a compiled extra, which these two modules do not.
        for name in ("torchcp", "torchcp.classification"):
            if name not in sys.modules:
                sys.modules[name] = module_from_spec(find_spec(name))
        from torchcp.classification import predictor
        from torchcp.classification import score as scores

        self.predictor = predictor.SplitPredictor(getattr(scores, score)(), device=device)

    def fit(self, logits, labels):
        self.predictor.calculate_threshold(logits, labels, 0.1)
        return self

    def __call__(self, logits):
        return self.predictor.predict_with_logits(logits)


class Softmax(ClassifierMixin, BaseEstimator):
    """A fitted scikit-learn classifier whose inputs are logits."""

    def fit(self, logits, labels=None):
        self.n_features_in_, self.classes_ = logits.shape[1], np.arange(logits.shape[1])
        return self

    def predict_proba(self, logits):
        return torch.as_tensor(logits).double().softmax(dim=1).numpy()

    def predict(self, logits):
        return logits.argmax(axis=1)


class Mapie:
    def __init__(self, score="aps"):
        self.score = score

    def fit(self, logits, labels):
        from mapie.classification import SplitConformalClassifier

        logits, labels = logits.cpu().numpy(), labels.cpu().numpy()
        model = Softmax().fit(logits)
        self.predictor = SplitConformalClassifier(model, 0.9, self.score, random_state=0)
        self.predictor.conformalize(logits, labels)
        return self

    def __call__(self, logits):
        options = {"include_last_label": "randomized"} if self.score == "aps" else None
        return torch.from_numpy(
            self.predictor.predict_set(logits.cpu().numpy(), options)[1][..., 0]
        )


def abstention_em(logits, labels):
    """Fit its bias-corrected scaling. The result gives a target's probabilities, before and after.

    Its adapter refits the scaling for each target, so it is handed the fitted one.
    """
    from abstention.calibration import TempScaling
    from abstention.label_shift import EMImbalanceAdapter

    def probs_of(logits):
        return logits.double().softmax(dim=1).clamp_min(1e-30).numpy()

    source, one_hot = probs_of(logits), np.eye(logits.shape[1])[labels.numpy()]
    with contextlib.redirect_stdout(io.StringIO()):
        scaling = TempScaling(bias_positions="all")(source, one_hot, posterior_supplied=True)
    adapter = EMImbalanceAdapter(calibrator_factory=lambda *_, **__: scaling)

    def adapted(target):
        target = probs_of(target)
        correct = adapter(target, valid_posterior_probs=source, valid_labels=one_hot)
        return torch.from_numpy(scaling(target)), torch.from_numpy(correct(target))

    return adapted
