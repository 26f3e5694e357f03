"""One self-contained HTML page, made of sections of blocks. All text is escaped."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from torchrecon import __version__
from torchrecon.io.stored.settings import flattened


@dataclass(frozen=True)
class Section:
    """A heading, an optional sentence under it, and charts, viewers or tables."""

    title: str
    blocks: Sequence[Markup]
    note: str = ""


def render_page(
    title: str,
    subtitle: str,
    sections: Iterable[Section | None],
    notices: Sequence[str] = (),
    facts: Mapping[str, Any] | None = None,
) -> str:
    """Return the page. `facts` are its headline figures; sections with no blocks are left out."""
    return str(
        render(
            "page.html",
            title=title,
            subtitle=subtitle,
            sections=[each for each in sections if each is not None and each.blocks],
            notices=notices,
            facts=facts or {},
            version=__version__,
        )
    )


def table(header: Sequence[str], rows: Iterable[Sequence[Any]], *, wide: bool = False) -> Markup:
    """Return a table whose first column names the rows. A `wide` one spans the page."""
    return render("table.html", header=header, rows=rows, wide=wide)


def settings_list(values: Mapping[str, Any]) -> Markup:
    """Return nested settings as a list of dotted names. Those that are None are left out."""
    pairs = [
        (name, str(value).lower() if isinstance(value, bool) else str(value))
        for name, value in flattened(values).items()
        if value is not None
    ]
    return render("settings.html", pairs=pairs)


def render(template: str, **values: Any) -> Markup:
    """Return a filled template."""
    return Markup(_templates().get_template(template).render(values))


def readable(value: Any) -> str:
    """Return a value as text: a number to four digits, and a dash where there is none."""
    value = value.item() if getattr(value, "shape", None) == () else value
    if value is None or (isinstance(value, float) and not math.isfinite(value)):
        return "\N{EN DASH}"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if 1000 <= abs(value) < 1e9 else f"{value:.4g}"
    return value if isinstance(value, Markup) else str(value)


@cache
def _templates() -> Environment:
    environment = Environment(
        loader=PackageLoader("torchrecon.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["readable"] = readable
    return environment
