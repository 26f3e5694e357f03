"""What a table says of itself in comments such as `# isotope := C-11`, as Turku's tools write."""

import re
from datetime import datetime
from pathlib import Path

from torchrecon.io.tables.cells import Layout
from torchrecon.io.tables.headings import as_key
from torchrecon.io.tables.sidecar import Sidecar
from torchrecon.io.units import is_time, is_unit_of_values

_REMARK = re.compile(r"[#/%\s]*([A-Za-z_ -]+?)\s*(?::=|[:=])\s*(\S.*)")
_SPELLINGS = {
    "unit": ("units", "activityunit", "activityunits", "calibrationunit"),
    "timeunit": ("timeunits",),
    "isotope": ("radionuclide",),
    "decaycorrection": ("decaycorrected",),
    "halflife": (),
    "injectiontime": (),
    "scanstarttime": (),
}
_KEYS = {spelling: key for key, others in _SPELLINGS.items() for spelling in (key, *others)}
_AS_BIDS = {"unit": "Units", "isotope": "TracerRadionuclide", "halflife": "RadionuclideHalfLife"}
_AS_BIDS |= {"decaycorrection": "ImageDecayCorrected"}


def remark_key(name: str) -> str | None:
    """Return the key under which a remark of this name is kept; None if it is of no concern."""
    return _KEYS.get(as_key(name))


def remarks_in(layout: Layout) -> dict[str, str]:
    """Return the comments that bear on the numbers. Free text under the same names is none."""
    lines = (" ".join(row.cells).strip() for row in layout.rows if row.is_comment)
    pairs = ((remark_key(m[1]), m[2]) for m in map(_REMARK.fullmatch, lines) if m)
    checks = {"unit": is_unit_of_values, "timeunit": is_time, "halflife": lambda _: False}
    checks["decaycorrection"] = lambda text: text.lower() in ("yes", "no", "true", "false")
    return {key: text for key, text in pairs if key and checks.get(key, bool)(text)}


def as_sidecar(remarks: dict[str, str], path: str | Path) -> Sidecar:
    """Return the remarks under the keys of PET-BIDS."""
    entries = {as_key(_AS_BIDS[key]): text for key, text in remarks.items() if key in _AS_BIDS}
    return Sidecar(entries, dict.fromkeys(entries, Path(path)))


def clock_notices(remarks: dict[str, str], path: str | Path, first: float) -> list[str]:
    """Warn where the clock times say that the `first` time, in s, is not from the injection."""
    if not {"injectiontime", "scanstarttime"} <= remarks.keys():
        return []
    injection, scan = remarks["injectiontime"], remarks["scanstarttime"]
    try:
        lag = (datetime.fromisoformat(scan) - datetime.fromisoformat(injection)).total_seconds()
    except (ValueError, TypeError):
        lag = 0 if scan == injection else float("inf")
    if abs(lag) <= 1 or abs(first - lag) <= 1:
        return []
    return [
        f"{path} gives the injection at {injection} and the scan's start at {scan}, but its first "
        f"frame starts at {first:g} s. Its times and its decay correction are taken to count from "
        "the injection: correct them if they count from the scan's start."
    ]
