"""The section of a report that sets the fitted counts against the measured ones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from markupsafe import Markup
from torch import Tensor

from torchrecon.physics.count_fit import CountFit
from torchrecon.report.charts import Series, line_chart
from torchrecon.report.page import Section, readable, render
from torchrecon.report.pictures import address, levels, png, signed_palette

_DEVIATIONS = 5
_COLORS = {"randoms": 2, "scatter": 3, "background": 4}


def counts_section(fit: CountFit, metrics: Mapping[str, Any]) -> Section:
    """Return the counts of each frame, their profiles, and the residual sinogram."""
    blocks, numbers = [], np.arange(fit.frames.shape[1]) + 1
    if len(numbers) > 1:
        series = _series(numbers, fit.frames, fit.backgrounds)
        blocks.append(line_chart("Counts in each frame", series, "Frame", "Counts", log_y=True))
    if fit.sinogram is not None and fit.positions is not None:
        for title, summed, x, x_label in (
            ("Counts along the detector", -2, fit.positions, "Position (mm)"),
            ("Counts in each view", -1, np.arange(fit.sinogram.shape[1]), "View"),
        ):
            beneath = {name: each.sum(summed) for name, each in fit.background_sinograms.items()}
            series = _series(x, fit.sinogram.sum(summed), beneath)
            blocks.append(line_chart(title, series, x_label, "Counts"))
        blocks.append(_residual_sinogram(fit.sinogram, fit.positions))
    blocks += [] if fit.bins is None else [_bin_by_bin(*fit.bins)]
    note = "The fit is the final image projected through the model, background included."
    if (deviance := metrics.get("deviance_per_bin")) is not None:
        note += f" The deviance is {deviance:.3g} a bin; a good fit to high counts gives about 1."
    return Section("Measured against fitted counts", blocks, note)


def _series(x: Any, counts: Tensor, backgrounds: Mapping[str, Tensor]) -> list[Series]:
    beneath = (Series(k.capitalize(), x, v, color=_COLORS.get(k)) for k, v in backgrounds.items())
    return [Series("Measured", x, counts[0], "dots"), Series("Fitted", x, counts[1]), *beneath]


def _residual_sinogram(sinogram: Tensor, positions: Tensor) -> Markup:
    measured, fitted = sinogram
    residual = ((measured - fitted) / fitted.clamp_min(1).sqrt()).nan_to_num().numpy()
    return render(
        "residual.html",
        source=address(png(levels(residual, -_DEVIATIONS, _DEVIATIONS), signed_palette())),
        key=address(png(np.arange(256, dtype=np.uint8)[None], signed_palette())),
        deviations=_DEVIATIONS,
        views=len(residual),
        ends=[readable(round(float(positions[end]), 1)) for end in (0, -1)],
    )


def _bin_by_bin(measured: Tensor, fitted: Tensor) -> Markup:
    """Chart the mean count of groups of bins with about the same fitted value."""
    fitted, order = fitted.sort()
    x, y = (
        [float(group.mean()) for group in values.tensor_split(min(40, len(order)))]
        for values in (fitted, measured[order])
    )
    series = [Series("Bins, grouped by their fit", x, y, "dots"), Series("Equal", x, x)]
    return line_chart("Bin by bin", series, "Fitted counts", "Measured counts")
