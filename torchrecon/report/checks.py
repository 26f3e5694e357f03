"""The sections of a report that need no truth: the comparison of methods, and the uncertainty."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from markupsafe import Markup

from torchrecon.report.page import Section, table
from torchrecon.solvers import Comparison, Uncertainty


def comparison_section(comparison: Comparison | None) -> Section | None:
    """Return the methods in order, with how far each lies behind the best."""
    if comparison is None:
        return None
    figures = zip(comparison.methods, comparison.excess, comparison.errors, strict=True)
    rows = [[name, round(excess, 1), round(error, 1)] for name, excess, error in figures]
    rows[0][1:] = "best", None
    note = (
        f"{comparison} Each method reconstructed {comparison.fraction:.0%} of the counts, and was "
        "scored by the Poisson log-likelihood of the rest. That measures the whole image, not the "
        "contrast of a small lesion."
    )
    header = ["Method", "Behind the best", "Standard error"]
    return Section("Methods on held-out counts", [table(header, rows)], note)


def uncertainty_section(
    uncertainty: Uncertainty,
    viewer: Markup,
    regions: Mapping[str, Mapping[str, Any]],
    name_of: Callable[[str], str],
) -> Section:
    """Return the viewer of the voxels' standard deviation, and a table of that of each region."""
    rows = []
    for label, region in regions.items():
        if "sd" not in region:
            continue
        mean, deviation = np.abs(region["mean"]), np.array(region["sd"])
        shares = 100 * deviation[mean > 0] / mean[mean > 0]
        share = round(float(np.median(shares)), 1) if shares.size else None
        rows.append([name_of(label), np.median(deviation), share])
    note = (
        f"The standard deviation that repeats of this scan would show, from "
        f"{uncertainty.resamples} resamples of its counts. Each value is itself uncertain by "
        f"{uncertainty.precision:.0%}. It is the noise alone, without the bias of smoothing."
    )
    if rows and len(uncertainty.image) > 1:
        note += " The table has the median over the frames."
    header = ["Region", "SD of its mean", "As % of the mean"]
    return Section("Uncertainty", [viewer, *[table(header, rows)] * bool(rows)], note)
