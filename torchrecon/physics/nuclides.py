"""The radionuclides of PET and SPECT, and their half-lives."""

_MINUTE, _HOUR, _DAY = 60.0, 3600.0, 86400.0
LONGER_UNITS = {"minutes": _MINUTE, "hours": _HOUR, "days": _DAY}
# The symbol and mass number, the element's name, and the half-life in s.
NUCLIDES = (
    ("c", "11", "carbon", 1221.8),
    ("n", "13", "nitrogen", 597.9),
    ("o", "15", "oxygen", 122.24),
    ("f", "18", "fluorine", 6586.2),
    ("cu", "62", "copper", 9.67 * _MINUTE),
    ("cu", "64", "copper", 45724.0),
    ("ga", "68", "gallium", 4062.6),
    ("ge", "68", "germanium", 270.95 * _DAY),
    ("rb", "82", "rubidium", 75.45),
    ("zr", "89", "zirconium", 282280.0),
    ("y", "90", "yttrium", 64.05 * _HOUR),
    ("tc", "99m", "technetium", 6.007 * _HOUR),
    ("in", "111", "indium", 2.805 * _DAY),
    ("i", "123", "iodine", 13.22 * _HOUR),
    ("i", "124", "iodine", 360806.0),
    ("i", "131", "iodine", 8.025 * _DAY),
    ("lu", "177", "lutetium", 6.647 * _DAY),
    ("tl", "201", "thallium", 3.042 * _DAY),
)


def doubts_of_half_life(seconds: float) -> list[str]:
    """Return a notice if a half-life is no nuclide's in s, but is one's in a longer unit."""

    def nuclides_at(half_life: float) -> list[str]:
        near = (each for each in NUCLIDES if abs(half_life / each[3] - 1) < 0.01)
        return [f"{symbol.capitalize()}-{mass}" for symbol, mass, *_ in near]

    meant = [
        f"{nuclide} in {name}"
        for name, unit in LONGER_UNITS.items()
        for nuclide in nuclides_at(seconds * unit)
    ]
    if nuclides_at(seconds) or not meant:
        return []
    return [
        f"half_life is {seconds:g} s, which is that of {meant[0]}. If it is not in s, the "
        "correction for decay is far too large."
    ]
