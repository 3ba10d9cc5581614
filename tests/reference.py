"""The paper's definitions in loops and exact fractions. It shares no code with the package."""

import math
from fractions import Fraction


def exact(rows):
    """Rows of probabilities as fractions that sum to exactly 1."""
    fractions = [[Fraction(p) for p in row] for row in rows.tolist()]
    return [[p / total for p in row] for row in fractions for total in [sum(row)]]


def aps(row, label, u=0, scheme=True):
    likelier = sum(p for p in row if p > row[label])
    if not scheme or (scheme == "except-top" and likelier == 0):
        return likelier
    return likelier + Fraction(u) * row[label]


def rank(row, label):
    return 1 + sum(p > row[label] for p in row)


def lac(row, label, u=0, scheme=True):
    return 1 - row[label]


def raps(row, label, u=0, scheme=True):
    return aps(row, label, u, scheme) + Fraction(1, 100) * max(0, rank(row, label) - 5)


def saps(row, label, u=0, scheme=True):
    place = rank(row, label)
    u = 0 if not scheme or (scheme == "except-top" and place == 1) else Fraction(u)
    return u * max(row) if place == 1 else max(row) + (place - 2 + u) * Fraction(1, 5)


def weighted_threshold(scores, labels, weights, alpha, label):
    """Theorem 2: the 1 - alpha quantile, with the test point's own mass at infinity."""
    total = sum(weights[y] for y in labels) + weights[label]
    mass = 0
    for score, y in sorted(zip(scores, labels, strict=True)):
        mass += weights[y]
        if mass > 0 and mass >= (1 - alpha) * total:
            return score
    return math.inf


def label_conditional_threshold(scores, labels, alpha, label):
    own = sorted(score for score, y in zip(scores, labels, strict=True) if y == label)
    place = math.ceil((len(own) + 1) * (1 - alpha))
    return own[place - 1] if place <= len(own) else math.inf


def reweighted_frequencies(labels, weights):
    """Proposition 1 for the calibration labels of one bin."""
    mass = [weight * labels.count(y) for y, weight in enumerate(weights)]
    return [part / sum(mass) for part in mass]


def calibration_error(confidences, outcomes, bins):
    gaps = [0.0] * bins
    for confidence, outcome in zip(confidences, outcomes, strict=True):
        gaps[min(int(confidence * bins), bins - 1)] += outcome - confidence
    return sum(map(abs, gaps)) / len(confidences)


def bbse_soft(source_probs, labels, target_probs):
    """Appendix A: solve ``C w = mu``, with ``C[i][j]`` the mean of ``p_i(x) [y = j]``."""
    size, pairs = len(source_probs[0]), list(zip(source_probs, labels, strict=True))
    rows = [
        [sum(p[i] for p, y in pairs if y == j) / len(pairs) for j in range(size)]
        + [sum(p[i] for p in target_probs) / len(target_probs)]
        for i in range(size)
    ]
    for i in range(size):  # Gauss-Jordan
        rows[i] = [x / rows[i][i] for x in rows[i]]
        for j in set(range(size)) - {i}:
            rows[j] = [x - rows[j][i] * pivot for x, pivot in zip(rows[j], rows[i], strict=True)]
    return [row[-1] for row in rows]
