"""Statistical checks whose chance of a false alarm is bounded, since OS noise cannot be seeded."""

import numpy as np
from scipy import stats

ALPHA = 1e-12
"""For one check. There are fewer than a thousand in the suite."""


def clopper_pearson(hits, trials, alpha):
    """Bound a probability from both sides. Each side fails with a chance of at most alpha."""
    hits = np.asarray(hits)
    low = stats.beta.ppf(alpha, np.maximum(hits, 1), trials - hits + 1)
    high = stats.beta.isf(alpha, hits + 1, np.maximum(trials - hits, 1))
    return np.where(hits == 0, 0.0, low), np.where(hits == trials, 1.0, high)


def epsilon_at_least(first, second, thresholds, delta=0.0, alpha=ALPHA):
    """Bound ε from below, from a statistic of many releases on each of two neighbouring inputs.

    The events are that it lies above, or not above, each threshold. The thresholds must not
    depend on the releases.
    """
    bounds = []
    for sample in (first, second):
        above = (np.asarray(sample)[:, None] > thresholds).sum(0)
        hits = np.concatenate([above, len(sample) - above])
        bounds.append(clopper_pearson(hits, len(sample), alpha / (4 * len(hits))))
    ratios = [(one[0] - delta) / other[1] for one, other in (bounds, bounds[::-1])]
    return np.log(max(np.max(ratios), 1.0))


def privacy_loss(mechanism, outputs, first, second):
    """The best statistic for telling two vectors of true answers apart, one for each row."""
    return (mechanism.log_prob(outputs - first) - mechanism.log_prob(outputs - second)).sum(-1)


def assert_frequencies(hits, trials, probs):
    low, high = clopper_pearson(hits, trials, ALPHA / (2 * np.size(probs)))
    assert ((low <= probs) & (probs <= high)).all(), (np.divide(hits, trials), probs)


def assert_follows(sample, cdf):
    """The Dvoretzky-Kiefer-Wolfowitz inequality, as a test of a continuous law."""
    distance = stats.kstest(sample, cdf).statistic
    assert distance < np.sqrt(np.log(2 / ALPHA) / (2 * len(sample)))
