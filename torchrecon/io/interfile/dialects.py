"""Which program wrote an Interfile header, and where its meaning departs from the standard's."""

from torchrecon.io.interfile.header import Header

_SEPARATION, _THICKNESS = "centre-centre slice separation (pixels)", "slice thickness (pixels)"
# The standard's slices are seldom thicker than this many pixels.
_MOST_PIXELS = 4


def is_stir(header: Header) -> bool:
    """Tell whether projections are in STIR's conventions, whoever made them."""
    named = header.text("name of data file", "").lower().endswith(".s")
    return named or header.path.suffix.lower() == ".hs" or "stir" in header.word("version of keys")


def is_simind(header: Header) -> bool:
    """Tell whether SIMIND wrote the header."""
    named = header.text("name of data file", "").lower().endswith((".a00", ".ict"))
    signed = "simind" in header.word("originating system") + header.word("patient ID")
    return named or signed or header.path.suffix.lower() in (".h00", ".hct")


def is_gate(header: Header) -> bool:
    """Tell whether a header names GATE as its source."""
    keys = "data description", "originating system", "conversion program"
    return any("gate" in header.text(key, "").lower().replace("_", " ").split() for key in keys)


def starts_at_the_head(header: Header) -> bool:
    """Tell whether the first row of a projection is the one nearest to the patient's head.

    A camera's frames are stored as they are shown. STIR's and GATE's follow their own z axes, and
    a header that does not say how the patient lay has no head.
    """
    if is_stir(header) or is_gate(header):
        return False
    return is_simind(header) or header.word("patient orientation") in ("headin", "feetin")


def slice_spacing(header: Header, width: float) -> float | None:
    """Return the slice spacing in mm from the keys that count it in pixels of `width` mm."""
    keys = [key for key in (_SEPARATION, _THICKNESS) if key in header]
    if not keys:
        return None
    key, width = keys[0], abs(width)
    if header.number(key) == 1 and _is_in_mm(header, keys[-1], width):
        key = keys[-1]  # GATE reads only the thickness, so the separation may be left at 1
    value, in_mm = header.number(key), _is_in_mm(header, key, width)
    spacing, other = (value, value * width) if in_mm else (value * width, value)
    if width != 1 and (in_mm or (value != 1 and _is_nearly_cubic(value, width))):
        unit = "mm, as GATE has it" if in_mm else "pixels, as the standard has it"
        header.notices.append(
            f"'{key}' is taken to be in {unit}: slices are {spacing:g} mm apart. If they are "
            f"{other:g} mm, add the line 'scaling factor (mm/pixel) [3] := {other:g}'."
        )
    return spacing


def _is_in_mm(header: Header, key: str, width: float) -> bool:
    """GATE reads mm, so its users write mm, often into another program's header."""
    value = header.number(key)
    # GATE's manual shows a header with only the keys that it reads, and signed numbers.
    from_manual = "type of data" not in header and header.text(key).startswith("+") and value != 1
    too_thick = value > _MOST_PIXELS and _is_nearly_cubic(value, width)
    from_stir = header.path.suffix.lower() == ".ahv"
    return is_gate(header) or from_stir or from_manual or too_thick or value == width


def _is_nearly_cubic(thickness: float, width: float) -> bool:
    return 0.4 * width <= thickness <= 2.5 * width
