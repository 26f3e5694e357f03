"""The scanner and the order of bins that a Siemens header describes."""

import math

import numpy as np

from torchrecon.errors import InputError
from torchrecon.geometry import SCANNERS, RingScanner, SinogramLayout, named_scanner
from torchrecon.io.interfile.header import Header

_SYSTEMS = {"2008": "mmr", "1104": "mct", "1208": "vision"}


def known_scanner(header: Header) -> RingScanner | None:
    """Return the named scanner that a header says it is from, by Siemens' number or in words."""
    said = header.word("originating system") + header.word("scanner type")
    names = [name for name in SCANNERS if name in said and name != "small"]
    name = _SYSTEMS.get(header.word("originating system"), names[0] if names else None)
    return None if name is None else named_scanner(name)


def siemens_scanner(header: Header, bins: int) -> RingScanner:
    """Return a header's scanner. It must be known, as no header tells of gaps or timing."""
    scanner, system = known_scanner(header), header.text("originating system", "none")
    rings = header.count("number of rings", scanner.rings if scanner else None)
    if scanner is None:
        alike = (each for each in map(named_scanner, SCANNERS) if each.bins == bins)
        scanner = next((each for each in alike if each.rings == rings), None)
        if scanner is None:
            raise InputError(
                f"The originating system {system}, with {rings} rings and {bins} bins, is not "
                "known. Siemens' files are read for the mMR (2008), the mCT (1104) and the "
                "Vision 600 (1208). Convert others to STIR's Interfile."
            )
        header.notices.append(
            f"The originating system {system} is not known. By its rings and bins it is taken to "
            f"be the scanner {scanner.name}."
        )
    pitch = float(scanner.ring_z.diff().mean())
    stated = 10 * header.number("distance between rings (cm)", pitch / 10)
    if rings != scanner.rings or abs(stated / pitch - 1) > 0.02:
        raise InputError(
            f"The header has {rings} rings {stated:g} mm apart, but the scanner {scanner.name} "
            f"has {scanner.rings} at {pitch:g} mm. Check 'originating system'."
        )
    return scanner


def siemens_layout(
    header: Header, bins: int, views: int, bin_size: float | None = None
) -> SinogramLayout:
    """Return the layout of the addresses of list mode, or of a sinogram."""
    scanner = siemens_scanner(header, bins)
    times = header.count("number of TOF time bins", 1, minimum=0)
    if times > 1 and times != scanner.tof_bins:
        raise InputError(
            f"The header has {times} time-of-flight bins, but the scanner {scanner.name} has "
            f"{scanner.tof_bins or 'none'}, so their width is not known. Export it with those."
        )
    mashing = mashing_of(scanner.detectors, views)
    if mashing is None:
        raise InputError(
            f"{views} views do not fit the {scanner.detectors} positions in a ring of the scanner "
            f"{scanner.name}. Check the header."
        )
    layout = SinogramLayout(
        scanner,
        header.count("axial compression"),
        max_ring_difference=header.count("maximum ring difference", minimum=0),
        mashing=mashing,
        bins=bins,
        bin_size=bin_size,
        tof=times > 1,
    )
    table = header.numbers("segment table") if "segment table" in header else None
    if table is not None and table != list(layout.segment_sizes):
        header.notices.append(
            f"The header's segment table has {sum(table):g} planes, but its axial compression of "
            f"{header.count('axial compression')} makes {layout.planes}, which are used."
        )
    if layout.tof_bins:
        header.notices.append(
            "Siemens' time bins are taken in the order 0, +1, -1, ..., positive toward the first "
            "crystal. That has not met a real file: if the image is smeared, give tof_sign=-1."
        )
    return layout


def mashing_of(detectors: int, views: int) -> int | None:
    """Return how many of a ring's views are summed to leave this many, if any number does."""
    mashing = math.ceil(detectors // 2 / views)
    return mashing if math.ceil(detectors // 2 / mashing) == views else None


def stored_time_bins(layout: SinogramLayout) -> np.ndarray:
    """Return where each of the layout's time bins is stored.

    Siemens' order is 0, +1, -1, ... with positive bins toward the first crystal. The layout's
    ascend toward the second.
    """
    count = layout.tof_bins or 0
    toward_first = count // 2 - np.arange(count)
    return 2 * np.abs(toward_first) - (toward_first > 0)
