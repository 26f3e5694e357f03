"""A study's cells, and the figures of all their runs."""

from collections.abc import Callable, Iterable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path

import pandas as pd
from omegaconf import DictConfig, OmegaConf
from torch import Tensor

from experiments.harness.cells import Cell, Protocol
from experiments.harness.report import Report
from experiments.harness.scans import scans_of
from torchrecon.errors import InputError, check_count


class Bench:
    """The cells of a configuration that its `only` selects, by patterns of `SCAN/METHOD`."""

    def __init__(self, config: DictConfig, protocol: Protocol) -> None:
        plain = OmegaConf.to_container(config, resolve=True)
        self.realisations = range(1, check_count("realisations", plain["realisations"], 2) + 1)
        self.report = Report(Path(plain["out"]))
        cells = [
            Cell(scan, label, plain, protocol)
            for scan in scans_of(plain)
            for label in scan.settings.get("methods", plain["methods"])
            if label not in scan.settings.get("without", [])
        ]
        patterns = [plain["only"]] if isinstance(plain["only"], str) else plain["only"]
        for pattern in patterns:
            if not any(fnmatchcase(str(cell), pattern) for cell in cells):
                raise InputError(f"only={pattern} matches none of {', '.join(map(str, cells))}.")
        self.cells = [c for c in cells if any(fnmatchcase(str(c), each) for each in patterns)]

    def by_scan(self) -> dict[str, list[Cell]]:
        names = dict.fromkeys(cell.scan.name for cell in self.cells)
        return {name: [cell for cell in self.cells if cell.scan.name == name] for name in names}

    def score(
        self,
        figures: Callable[[Cell, int], Mapping[str, object]],
        cells: Iterable[Cell] | None = None,
    ) -> pd.DataFrame:
        """Return a row of `figures(cell, realisation)` for each scan, method and realisation."""
        return pd.DataFrame(
            {"scan": cell.scan.name, "method": cell.label, "realisation": realisation}
            | {name: float(value) for name, value in figures(cell, realisation).items()}
            for cell in (self.cells if cells is None else cells)
            for realisation in self.realisations
        )

    def score_tissues(self, figure: Callable[..., Tensor]) -> pd.DataFrame:
        """Return `figure(image, truth, mask=tissue)`, with a column for each active tissue."""

        def figures(cell: Cell, realisation: int) -> dict[str, Tensor]:
            image, truth = cell.run(realisation)["image"], cell.scan.expected().truth
            return {name: figure(image, truth, mask=x) for name, x in cell.scan.tissues().items()}

        return self.score(figures)

    def report_tuning(self) -> None:
        rows = [
            {
                "scan": cell.scan.name,
                "method": cell.label,
                "best": ", ".join(f"{name} {x:g}" for name, x in cell.tuning["best"].items()),
                "trials": len(cell.tuning["trials"]),
                "at the search's edge": ", ".join(cell.tuning["unbracketed"]),
            }
            for cell in self.cells
        ]
        self.report.table("tuning", pd.DataFrame(rows))
