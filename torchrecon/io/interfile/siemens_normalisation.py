"""Siemens' normalisation files (.n)."""

from pathlib import Path

import numpy as np

from torchrecon.errors import InputError
from torchrecon.geometry import SinogramLayout
from torchrecon.io.interfile.acquisition import energy_range
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.siemens_files import (
    SiemensFile,
    open_siemens,
    siemens_header,
    siemens_kind,
)
from torchrecon.io.interfile.siemens_layout import siemens_scanner
from torchrecon.physics.coincidences.siemens_normalisation import SiemensNormalisation

_USED = ("geometric effects", "crystal interference", "crystal efficiencies", "axial effects")
_PASSED_OVER = ("dt parameter", "additional axial effects")
_MMR_BYTES = 323_404
_MMR_SHAPES = ((127, 344), (344, 9), (64, 504), (837,))


def read_normalisation(path: Path) -> tuple[SiemensNormalisation, list[str]]:
    """Return the normalisation of a .n file, its header or its DICOM wrapping, and notices."""
    if siemens_kind(path) != "normalisation":
        raise InputError(
            "This is no Siemens normalisation (.n, its header or its DICOM file). Give a sinogram "
            "of efficiencies as study.factors, and one number a crystal as study.efficiency."
        )
    if siemens_header(path) is None and path.stat().st_size == _MMR_BYTES:
        ends = np.cumsum([np.prod(shape) for shape in _MMR_SHAPES])
        parts = map(np.reshape, np.split(np.fromfile(path, "<f4"), ends), _MMR_SHAPES)
        notice = "The normalisation has no header. By its size it is taken to be an mMR's."
        return _assembled(SinogramLayout("mmr"), *parts), [notice]
    source = open_siemens(path)
    header = source.header
    geometric, *others = (_component(source, number) for number in _numbers(header))
    scanner = siemens_scanner(header, geometric.shape[-1])
    layout = SinogramLayout(
        scanner,
        header.count("axial compression", scanner.span),
        max_ring_difference=header.count("maximum ring difference", scanner.max_ring_difference),
        mashing=1,
        bins=geometric.shape[-1],
    )
    return _assembled(layout, geometric, *others), [*header.notices, _origin(header)]


def _assembled(layout: SinogramLayout, *components: np.ndarray) -> SiemensNormalisation:
    geometric, interference, crystals, axial = components
    if geometric.size == layout.bins:
        geometric = np.tile(geometric.ravel(), (2 * layout.scanner.rings - 1, 1))
    # Siemens counts the positions of a ring from the one after ours.
    arrays = geometric, interference, np.roll(crystals, 1, axis=-1), axial.ravel()
    return SiemensNormalisation(layout, *arrays)  # type: ignore[arg-type]


def _numbers(header: Header) -> list[int]:
    """Return the header's number for each component that is used."""
    names = [
        header.text(f"normalization component [{index + 1}]").lower()
        for index in range(header.count("number of normalization components"))
    ]
    if missing := [name for name in _USED if name not in names]:
        raise InputError(f"The normalisation has no component '{missing[0]}'. Export it again.")
    for name in names:
        if name not in _USED and not any(word in name for word in _PASSED_OVER):
            raise InputError(
                f"The normalisation has the component '{name}', which is not modelled. Expand it "
                "to a sinogram of efficiencies with Siemens' tools, and give that as study.factors."
            )
    return [names.index(name) + 1 for name in _USED]


def _component(source: SiemensFile, number: int) -> np.ndarray:
    header = source.header
    shape = [int(size) for size in header.numbers(f"matrix size [{number}]")][::-1]
    return source.read(shape, header.count(f"data offset in bytes [{number}]", minimum=0))


def _origin(header: Header) -> str:
    day, window = header.starting("study date"), energy_range(header)
    facts = f" on {day.replace(':', '-')}" if day else ""
    facts += f" at {window[0]:g} to {window[1]:g} keV" if window else ""
    return (
        f"The normalisation was measured{facts or ' at an unknown time'}: check that it suits the "
        "scan. Its dead-time parameters and its quantification factor are not applied."
    )
