"""The injected dose over the body's weight, which turns activity into SUV."""

from torchrecon.errors import InputError
from torchrecon.io.files import user_path
from torchrecon.io.scans.exam_files import dose_in
from torchrecon.io.units import activity_factor, is_concentration, is_suv_by_weight
from torchrecon.workflows.fitting.calibration import is_uncalibrated
from torchrecon.workflows.fitting.options import FitOptions
from torchrecon.workflows.fitting.tissue import Tissue

_LIKELY = 0.1, 3000.0  # MBq/kg, from a little zirconium in a person to much fluorine in a mouse
_MISMATCH = 0.1


def unit_uptake(options: FitOptions, tissue: Tissue) -> tuple[float, tuple[str, ...]]:
    """Return the value, in the tissue's unit, that an SUV of 1 stands for, and how it was found."""
    if is_suv_by_weight(tissue.units):
        return 1.0, ("The values are in SUV already.",)
    if not is_concentration(tissue.units or "") or is_uncalibrated(tissue.volume):
        raise InputError(
            f"SUV needs calibrated activity, but the tissue's unit is {tissue.units or 'not known'}"
            ". Declare it, as in units=Bq/mL, or give calibration=NUMBER."
        )
    dose = options.dose or _declared_dose(tissue)
    identity = {} if tissue.volume is None else tissue.volume.identity
    weight = options.body_weight or tissue.sidecar.body_weight or identity.get("PatientWeight")
    if not dose or not weight or float(weight) <= 0:
        missing = "body_weight=KG, or BodyWeight" if dose else "dose=MBQ, or InjectedRadioactivity"
        raise InputError(f"SUV needs the dose and the weight. Give {missing} in the sidecar.")
    share = dose / float(weight)
    notice = f"SUV is for {dose:.4g} MBq at the injection, and {float(weight):.4g} kg."
    if not _LIKELY[0] < share < _LIKELY[1]:
        notice += f" That is {share:.2g} MBq/kg, which is unlikely: check their units."
    return share * activity_factor("kBq/mL", tissue.units), (notice,)


def _declared_dose(tissue: Tissue) -> float | None:
    """Return the dose in MBq that the sidecars or the DICOM headers give."""
    stated, copied = tissue.sidecar.dose, tissue.sidecar.factors("RadionuclideTotalDose")
    scanner = float(copied[0]) if len(copied) and copied[0] > 0 else None
    if stated and scanner and abs(stated / scanner - 1) > _MISMATCH:
        raise InputError(
            f"The sidecar gives two doses: {stated / 1e6:.4g} MBq as InjectedRadioactivity, and "
            f"{scanner / 1e6:.4g} MBq as RadionuclideTotalDose. Choose with dose=MBQ."
        )
    dose = stated or scanner
    if not dose and tissue.file and tissue.volume is not None:
        dose = dose_in(user_path(tissue.file))
    return dose and dose / 1e6
