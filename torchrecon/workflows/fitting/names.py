"""The names of regions, and the regions that an option means by a name or a number."""

from collections.abc import Sequence
from pathlib import Path

from torchrecon.errors import InputError, nearest_names
from torchrecon.io.files import user_path
from torchrecon.io.tables.headings import as_key
from torchrecon.io.tables.label_names import label_names_beside, read_label_names
from torchrecon.workflows.fitting.options import FitOptions


def label_names(options: FitOptions, notices: list[str]) -> dict[int, str]:
    """Return the names in `label_names=`, or in a table that lies beside `labels=`."""
    if options.label_names is not None:
        return read_label_names(str(options.label_names))
    file = isinstance(options.labels, str) and label_names_beside(user_path(options.labels))
    if not isinstance(file, Path):
        return {}
    try:
        names = read_label_names(file)
    except InputError as error:
        notices.append(f"The regions keep their numbers. {error}")
        return {}
    notices.append(f"The names of the regions are from {file}.")
    return names


def name_of(heading: str, labels: dict[int, str]) -> str:
    return labels.get(int(heading), heading) if heading.isdecimal() else heading


def named(
    headings: Sequence[str], labels: dict[int, str], options: FitOptions, notices: list[str]
) -> tuple[tuple[str, ...], dict[str, tuple[str, ...]]]:
    """Return what the results call the regions, and the other way to call them."""
    numbers, names = tuple(headings), tuple(name_of(each, labels) for each in headings)
    if not labels:
        return numbers, {}
    if unnamed := [each for each in numbers if each.isdecimal() and int(each) not in labels]:
        notices.append(f"These labels have no name, and keep their number: {listed(unnamed)}.")
    # A script that reads regions by their numbers must not break when a table turns up.
    asking = options.label_names, options.reference, options.gtm_fwhm, options.inherited
    if all(each is None for each in asking):
        return numbers, {"name": names}
    return names, {"label": numbers}


def regions_called(
    wanted: str | Sequence[str], headings: Sequence[str], names: Sequence[str], option: str
) -> list[int]:
    """Return the places of the regions that an option gives by heading or name, in any case."""
    if not len(wanted):
        raise InputError(f"{option}= is empty. Name a region.")
    places = []
    for each in [wanted] if isinstance(wanted, str) else wanted:
        pairs = list(enumerate(zip(headings, names, strict=True)))
        found = [place for place, both in pairs if each in both]
        found = found or [place for place, both in pairs if as_key(each) in map(as_key, both)]
        if len(found) != 1:
            raise InputError(
                f"The {option.replace('_', ' ')} region {each!r} is "
                f"{'ambiguous' if found else 'missing: no region has that name or label'}. "
                f"{nearest_names(each, names)}"
            )
        places += found
    return list(dict.fromkeys(places))


def listed(names: Sequence[str], most: int = 6) -> str:
    return ", ".join([*names[:most], *["..."] * (len(names) > most)])
