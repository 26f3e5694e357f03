"""Confidence intervals and the papers' significance tests, on the tables of `Bench.score`."""

import itertools
import math

import numpy as np
import pandas as pd
from scipy import stats


def half_width(values: pd.Series) -> float:
    """Return half the width of the mean's 95% confidence interval, by Student's t."""
    return float(stats.t.ppf(0.975, len(values) - 1) * values.sem())


def anova(scores: pd.DataFrame, figure: str) -> pd.DataFrame:
    """Return each scan's one-way ANOVA, and its pairwise tests with Bonferroni's correction."""
    rows = []
    for scan, samples in _samples(scores, figure).items():
        pairs = list(itertools.combinations(samples, 2))
        freedom = sum(len(each) - 1 for each in samples.values())
        variance = sum(each.var() * len(each) for each in samples.values()) / freedom
        for first, second in pairs:
            a, b = samples[first], samples[second]
            difference = b.mean() - a.mean()
            t = abs(difference) / math.sqrt(variance * (1 / len(a) + 1 / len(b)))
            rows.append(
                {"scan": scan, "figure": figure, "method": second, "against": first}
                | {"difference": difference, "p": min(2 * stats.t.sf(t, freedom) * len(pairs), 1)}
                | {"p of ANOVA": stats.f_oneway(*samples.values()).pvalue}
            )
    return pd.DataFrame(rows)


def margins(scores: pd.DataFrame, figure: str, method: str) -> pd.DataFrame:
    """Return a method's figure less each other's, and the p of Wilcoxon's rank-sum test.

    All methods see the same realisations, so the interval is that of the paired differences.
    """
    return pd.DataFrame(
        {"scan": scan, "figure": figure, "method": method, "against": other}
        | {"difference": (samples[method] - values).mean()}
        | {"95% within": half_width(pd.Series(samples[method] - values))}
        | {"rank-sum p": stats.mannwhitneyu(samples[method], values).pvalue}
        for scan, samples in _samples(scores, figure).items()
        for other, values in samples.items()
        if method in samples and other != method
    )


def _samples(scores: pd.DataFrame, figure: str) -> dict[str, dict[str, np.ndarray]]:
    return {
        scan: {name: each.to_numpy() for name, each in rows.groupby("method", sort=False)[figure]}
        for scan, rows in scores.dropna(subset=figure).groupby("scan", sort=False)
    }
