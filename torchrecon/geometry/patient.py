"""How the scanner's axes lie in the patient."""

from torchrecon.errors import InputError

# Where the gantry's x (right, seen from the bed), y (down) and z (out of it) point in the patient,
# by DICOM's PatientPosition.
GANTRY_AXES = {"HFS": "LPI", "HFP": "RAI", "HFDR": "PRI", "HFDL": "ALI"}
GANTRY_AXES |= {"FFS": "RPS", "FFP": "LAS", "FFDR": "ARS", "FFDL": "PLS"}
_TO_LPS = str.maketrans("RAI", "LPS")


def as_position(given: object) -> str:
    """Return a checked `patient_position`: DICOM's code, or the directions of x, y and z."""
    code = str(given).strip().upper()
    if code not in GANTRY_AXES and sorted(code.translate(_TO_LPS)) != ["L", "P", "S"]:
        raise InputError(
            f"patient_position must be one of {', '.join(GANTRY_AXES)}, or say where x, y and z "
            f"point in the patient, as RAS does. It is {given!r}."
        )
    return code


def patient_axes(position: object) -> str:
    """Return where the scanner's x, y and z point in the patient. Unless told, that is `LPS`."""
    code = "LPS" if position is None else as_position(position)
    return GANTRY_AXES.get(code, code)
