"""A study's folder of tables and figures."""

import io
import math
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from PIL import Image

from experiments.harness.statistics import half_width
from torchrecon.io.atomic import atomic_path, write_text
from torchrecon.io.tables.table import write_table


class Report:
    """Writes each table as TSV and Markdown, and prints it. An empty one is passed over."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def table(self, name: str, table: pd.DataFrame) -> None:
        self._tsv(name, table)
        shown = table.map(lambda x: f"{x:.3g}" if isinstance(x, float) else str(x))
        self._markdown(name, shown.mask(table.isna(), ""))

    def scores(self, name: str, scores: pd.DataFrame) -> None:
        """Write every realisation as TSV, and the means with their 95% intervals as Markdown."""
        if not scores.empty:
            self._tsv(name, scores)
            groups = scores.drop(columns="realisation").groupby(["scan", "method"], sort=False)
            self._markdown(name, groups.agg(with_interval).reset_index())

    def figure(self, name: str, figure: Figure) -> None:
        drawn = io.BytesIO()
        figure.savefig(drawn, format="png", dpi=90)
        with atomic_path(self.folder / f"{name}.png") as partial:
            # A palette keeps the file small enough for the manual.
            palette = Image.open(drawn).convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE)
            palette.save(partial, optimize=True)

    def _tsv(self, name: str, table: pd.DataFrame) -> None:
        if not table.empty:
            write_table(self.folder / f"{name}.tsv", table.columns, table.itertuples(index=False))

    def _markdown(self, name: str, table: pd.DataFrame) -> None:
        if not table.empty:
            rows = table.columns, ["---"] * table.shape[1], *table.itertuples(index=False)
            text = "".join(f"| {' | '.join(map(str, row))} |\n" for row in rows)
            write_text(self.folder / f"{name}.md", text)
            print(f"\n{self.folder / name}.md\n\n{text}", flush=True)


def with_interval(values: pd.Series) -> str:
    """Return `mean ± half-width`, with the mean to three digits, or four from 10 to 100."""
    mean = values.mean()
    if not math.isfinite(mean):
        return ""
    decimals = 0 if abs(mean) >= 100 else max(2, 2 - math.floor(math.log10(abs(mean) or 1)))
    return f"{mean:.{decimals}f} ± {half_width(values):.{decimals}f}"
