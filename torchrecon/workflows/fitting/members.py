"""The scans of a group: those of a PET-BIDS data set, or of tables that hold many."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from torchrecon.errors import InputError
from torchrecon.io.bids_scans import CURVES, IMAGES, LABELS, BidsScan, find_scans
from torchrecon.io.files import reading
from torchrecon.io.tables.curves import scans_in
from torchrecon.workflows.fitting.options import FitOptions

_FOR_IMAGES = ("image", "labels", "mask", "blood_mask", "gtm_fwhm", "calibration")
_PATTERNS = ("labels", "label_names", "mask", "blood_mask", "reference", "blood", "frames")


@dataclass(frozen=True)
class Member:
    """One scan. Its files are looked up when its `options` are asked for, which may fail."""

    name: str
    options: Callable[[], FitOptions]
    entities: dict[str, str] = field(default_factory=dict)


def members_of(given: FitOptions, needs_blood: bool) -> list[Member]:
    """Return the scans that `bids=` or `select=all` stands for."""
    if given.bids is None:
        return _in_tables(given)
    with reading(str(given.bids)) as folder:
        if not folder.is_dir():
            raise InputError("bids= takes the folder of a data set, not a file.")
        scans = find_scans(folder)
        if not scans:
            return _in_tables(_with_tables_of(folder, given, needs_blood))
    if given.select is not None:
        scans = [scan for scan in scans if _is_selected(scan, given.select)]
        if not scans:
            raise InputError(f"No scan matches select={given.select}. Write it as in trc:FDG.")
    return [member for scan in scans for member in _of_scan(scan, given, needs_blood)]


def _in_tables(given: FitOptions) -> list[Member]:
    if not isinstance(given.tacs, str):
        raise InputError("select=all goes with tacs=FILE, a table of many scans.")
    with reading(given.tacs) as path:
        scans = scans_in(path, given.columns)
    members = []
    for scan in scans:
        name = "_".join(scan.values()) or path.stem
        # A bare label finds its column in the blood's table too, whatever that is called there.
        select = name if len(scan) == 1 and ":" not in name else scan or None
        members.append(Member(name, partial(replace, given, select=select)))
    return members


def _with_tables_of(folder: Path, given: FitOptions, needs_blood: bool) -> FitOptions:
    """Take a folder without BIDS' names for one table of curves and one of blood."""
    tables = [each for each in sorted(folder.iterdir()) if each.suffix in (".tsv", ".csv", ".xlsx")]
    curves, blood = ([x for x in tables if word in x.stem.lower()] for word in ("tac", "blood"))
    if len(curves) != 1 or given.tacs is not None or given.image is not None:
        raise InputError(
            "It holds no PET scans. BIDS names them as in sub-01/pet/sub-01_pet.nii.gz, and their "
            "curves as in sub-01_tacs.tsv. For a table of many scans, give tacs=FILE select=all."
        )
    found = str(blood[0]) if len(blood) == 1 and needs_blood else None
    return replace(given, bids=None, tacs=str(curves[0]), blood=given.blood or found)


def _is_selected(scan: BidsScan, select: Any) -> bool:
    """Conditions on one entity are alternatives; those on different ones must all hold."""
    wanted: dict[str, set[str]] = {}
    for each in select if isinstance(select, list | tuple) else [select]:
        key, _, value = str(each).replace("-", ":").rpartition(":")
        wanted.setdefault(key or "sub", set()).add(value)
    return select == "all" or all(scan.identity.get(k) in values for k, values in wanted.items())


def _of_scan(scan: BidsScan, given: FitOptions, needs_blood: bool) -> list[Member]:
    """Return a member for each of a scan's tables of curves, or else for each of its images."""
    wants_image = given.voxels or any(getattr(given, name) is not None for name in _FOR_IMAGES)
    kind, files = "tacs", [] if wants_image else scan.own(str(given.tacs or CURVES))
    if not files and given.tacs is None:
        kind, files = "image", scan.own(str(given.image or IMAGES))
        # An image that was realigned or otherwise prepared takes the place of the raw one.
        files = [each for each in files if "desc-preproc" in each.name] or files
    if not files:
        return [Member(scan.name, partial(_nothing, given), scan.identity)]
    return [
        Member(
            scan.name if len(files) == 1 else _with_variant(scan, file),
            partial(_options, scan, given, needs_blood, kind, file),
            scan.identity,
        )
        for file in files
    ]


def _with_variant(scan: BidsScan, file: Path) -> str:
    extra = [part for part in file.name.split("_")[:-1] if part.split("-")[0] not in scan.identity]
    return "_".join([scan.name, *extra])


def _nothing(given: FitOptions) -> FitOptions:
    wanted = given.tacs or given.image or f"{CURVES} or {IMAGES}"
    raise InputError(f"It has no curves or image to fit: no file matches {wanted}.")


def _options(
    scan: BidsScan, given: FitOptions, needs_blood: bool, kind: str, file: Path
) -> FitOptions:
    found: dict[str, Any] = {"bids": None, "select": None, "tacs": None, "image": None}
    found |= {kind: str(file), "inherited": scan.sidecar()}
    for name in _PATTERNS:
        if isinstance(pattern := getattr(given, name), str) and "*" in pattern:
            if (match := scan.one(pattern)) is None:
                raise InputError(f"None of its files matches {name}={pattern}.")
            found[name] = str(match)
    if kind == "image" and given.labels in (None, "none"):
        labels = given.labels is None and scan.one(LABELS)
        found["labels"] = str(labels) if labels else None
    if needs_blood and given.blood is None and given.blood_mask is None:
        blood = scan.blood()
        if blood is None and given.population is None:
            raise InputError("It has no blood: no *_blood.tsv is named for it.")
        found["blood"] = blood and str(blood)
    return replace(given, **found)
