"""Whether the values of a series are activity, and what makes them so."""

from contextlib import suppress
from dataclasses import replace

from torchrecon.errors import InputError, check_positive
from torchrecon.io import Volume
from torchrecon.io.tables.blood import read_samples
from torchrecon.io.units import is_concentration
from torchrecon.kinetics import InputFunction
from torchrecon.workflows.fitting.options import FitOptions

_BIASES = {
    "attenuation": "deep tissue is too low, and so are its K1, Ki and VT",
    "scatter": "cold tissue is too high",
}
CURES = (
    "Give the scanner's calibration, in Bq/mL for a value of 1, as calibration=NUMBER; or take the "
    "input function from the image itself with blood_mask=FILE."
)


def is_uncalibrated(volume: Volume | None) -> bool:
    """Tell whether an image is known to be in counts, or in another scale of the scanner's own."""
    return volume is not None and volume.applied.get("calibration") == "not applied"


def may_be_uncalibrated(volume: Volume | None) -> bool:
    """Tell whether an image is a reconstruction whose factors may or may not have calibrated it."""
    return volume is not None and volume.applied.get("calibration") == "unknown"


def calibration_of(volume: Volume, options: FitOptions) -> tuple[Volume, float, tuple[str, ...]]:
    """Return a series with the unit that it is fitted in, its factor to that, and any notices."""
    notices = tuple(
        f"The series is not corrected for {name}: {bias}."
        for name, bias in _BIASES.items()
        if volume.applied.get(name) == "not applied"
    )
    if volume.units == "counts":
        notices += ("The values are counts, and are not divided by the lengths of their frames.",)
    if options.calibration is not None:
        scale = check_positive("calibration", options.calibration)
        applied = {**volume.applied, "calibration": "applied"}
        return replace(volume, units=options.units or "Bq/mL", applied=applied), scale, notices
    if volume.suv_factor and not options.units and _blood_is_concentration(options):
        notices += (f"The series is in SUV. By its dose, 1 is {volume.suv_factor:.5g} Bq/mL.",)
        return replace(volume, units="Bq/mL"), volume.suv_factor, notices
    if is_uncalibrated(volume) and options.blood_mask is None and options.reference is None:
        if volume.units and not options.units and _blood_is_concentration(options):
            raise InputError(f"The series is not calibrated: it is in {volume.units}. {CURES}")
        notices += (
            "The series is not calibrated, so K1, Ki and VT are right only if the blood has the "
            f"same scale. {CURES}",
        )
    return volume, 1.0, notices


def _blood_is_concentration(options: FitOptions) -> bool:
    unit = options.blood_units
    if not unit and isinstance(options.blood, InputFunction):
        unit = options.blood.units
    if not unit and isinstance(options.blood, str | list):
        with suppress(InputError):  # the blood's own step reports it
            choice = options.blood_columns, options.select
            unit = read_samples(options.blood, None, *choice, decay_corrected=True).units
    return is_concentration(unit or "")
