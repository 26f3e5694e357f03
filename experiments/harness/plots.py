"""The figures that several studies draw."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from torch import Tensor

from experiments.harness.cells import Cell
from experiments.harness.statistics import half_width


def panels(rows: int, columns: int, size: tuple[float, float]) -> tuple[Figure, np.ndarray]:
    """Return a figure and its `(rows, columns)` axes, each of `size` inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def gallery(
    columns: Mapping[str, Sequence[Tensor]], rows: Sequence[str], colours: str = "gray_r"
) -> Figure:
    """Draw a column of images for each name. The first column sets each row's scale."""
    figure, axes = panels(len(rows), len(columns), (1.6, 1.7))
    peaks = [float(image.max()) for image in next(iter(columns.values()))]
    for column, (name, images) in zip(axes.T, columns.items(), strict=True):
        column[0].set_title(name, fontsize=10)
        for axis, image, peak in zip(column, images, peaks, strict=True):
            axis.imshow(image, cmap=colours, vmin=0, vmax=peak)
            axis.set(xticks=[], yticks=[])
    for axis, name in zip(axes[:, 0], rows, strict=True):
        axis.set_ylabel(name)
    return figure


def frames(cells: Sequence[Cell], shares: Sequence[float]) -> Figure:
    """Draw the truth and each method's first realisation, at these shares of the frame count."""
    truth = cells[0].scan.expected(1).truth
    shown = [round(share * (len(truth) - 1)) for share in shares]
    columns = {cell.label: cell.run(1)["image"][shown] for cell in cells}
    return gallery({"truth": truth[shown]} | columns, [f"frame {index + 1}" for index in shown])


def intervals(scores: pd.DataFrame, figures: Sequence[str]) -> Figure:
    """Draw each method's mean and 95% interval: a row for each scan, a column for each figure."""
    scans = scores.groupby("scan", sort=False)
    figure, axes = panels(len(scans), len(figures), (3.2, 0.9 + 0.22 * scores["method"].nunique()))
    for row, (scan, table) in zip(axes, scans, strict=True):
        for axis, name in zip(row, figures, strict=True):
            values = table.groupby("method", sort=False)[name]
            means = values.mean()
            axis.barh(means.index, means, xerr=values.agg(half_width), color="lightsteelblue")
            axis.set_title(f"{scan}: {name}", fontsize=10)
            axis.invert_yaxis()
    return figure


def against_counts(scores: pd.DataFrame) -> Figure:
    """Draw every figure against the count level, with its 95% interval: a row for each phantom."""
    figures = scores.columns.drop(["scan", "method", "realisation"])
    levels = scores["scan"].str.rsplit("_", n=1, expand=True)
    phantoms = scores.assign(counts=levels[1].astype(float)).groupby(levels[0], sort=False)
    figure, axes = panels(len(phantoms), len(figures), (3.2, 2.6))
    for row, (phantom, table) in zip(axes, phantoms, strict=True):
        for axis, name in zip(row, figures, strict=True):
            for method, runs in table.groupby("method", sort=False):
                values = runs.groupby("counts")[name]
                means = values.mean()
                axis.errorbar(means.index, means, values.agg(half_width), marker=".", label=method)
            axis.set(xscale="log", xlabel="counts", ylabel=name, title=phantom)
            axis.tick_params(which="minor", labelbottom=False)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right upper")
    return figure
