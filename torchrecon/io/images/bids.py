"""A reconstruction as NIfTI files, with the PET-BIDS sidecar of its image."""

from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

from torchrecon import __version__
from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.io.atomic import write_json
from torchrecon.io.exam import Exam
from torchrecon.io.images.nifti import write_nifti
from torchrecon.io.stored.results import as_volume
from torchrecon.io.volume import Volume
from torchrecon.io.wall_clock import EPOCH
from torchrecon.physics import Study
from torchrecon.solvers import Result

_ATTENUATION = {"applied": "came with the scan", "not applied": "none", "unknown": "unknown"}


def write_images(
    folder: Path, study: Study, result: Result, method: dict[str, Any], exam: Exam | None = None
) -> Volume:
    """Write image.nii.gz, image.json and a NIfTI for each map, and return the image as written.

    `method` is a name and options. An uncertainty goes into image_sd.nii.gz.
    """
    volume = as_volume(as_numpy(result.image), study.fields(), result.applied or study.applied)
    write_nifti(folder / "image.nii.gz", volume)
    sidecar = _of_image(study, volume) | _of_exam(exam or Exam()) | _of_method(method, result)
    write_json(folder / "image.json", {k: v for k, v in sidecar.items() if v is not None})
    if result.uncertainty is not None:
        deviation = as_numpy(result.uncertainty.image).reshape(volume.data.shape)
        write_nifti(folder / "image_sd.nii.gz", replace(volume, data=deviation))
    for name, values in {**result.maps, "labels": result.labels}.items():
        if values is not None:
            write_nifti(folder / f"{name}.nii.gz", volume.with_map(values.cpu()))
    return volume


def _of_image(study: Study, volume: Volume) -> dict[str, Any]:
    decay, attenuation = volume.decay, volume.applied["attenuation"]
    by_map = study.mu_map is not None and attenuation == "applied"
    return {
        "Modality": "PT" if study.modality == "pet" else "NM",
        "Units": study.units or "arbitrary",
        "AcquisitionMode": "sinogram" if study.events is None else "list mode",
        "ScanStart": float(study.frame_start[0]),
        "FrameTimesStart": study.frame_start.tolist(),
        "FrameDuration": study.frame_duration.tolist(),
        "ImageDecayCorrected": decay.corrected,
        # BIDS asks for this time also where nothing is corrected to it.
        "ImageDecayCorrectionTime": 0.0 if decay.corrected is False else decay.reference,
        "RadionuclideHalfLife": decay.half_life,
        "CorrectionsApplied": volume.applied,
        "AttenuationCorrection": "attenuation map" if by_map else _ATTENUATION[attenuation],
    }


def _of_exam(exam: Exam) -> dict[str, Any]:
    """BIDS demands a TimeZero. Where none is known, the sidecar says that it stands in for one."""
    zero = EPOCH + timedelta(seconds=exam.time_zero or 0)
    weight = float(exam.identity.get("PatientWeight", 0))
    return {
        "Manufacturer": exam.manufacturer or "n/a",
        "ManufacturersModelName": exam.model or "n/a",
        "TimeZero": f"{zero:%H:%M:%S}",
        "TimeZeroIsPlaceholder": exam.time_zero is None or None,
        "InjectionStart": exam.injection,
        "TracerName": exam.tracer,
        "TracerRadionuclide": exam.radionuclide,
        "InjectedRadioactivity": exam.dose and exam.dose / 1e6,
        "InjectedRadioactivityUnits": exam.dose and "MBq",
        "BodyWeight": weight if weight > 0 else None,
    }


def _of_method(method: dict[str, Any], result: Result) -> dict[str, Any]:
    """Give the iterations that ran and the weight that was chosen, not those asked for."""
    limit, as_run = method.get("iterations"), dict(method)
    if limit is not None and result.history:
        as_run["iterations"] = result.history[-1].iteration
    if result.weight_search is not None:
        as_run["weight"] = float(result.weight_search.weight)
    numbers = {key: value for key, value in as_run.items() if type(value) in (int, float)}
    fwhm = numbers.get("fwhm", 0)
    return {
        "ReconMethodName": method["name"],
        "ReconMethodParameterLabels": list(numbers),
        "ReconMethodParameterUnits": ["mm" if key == "fwhm" else "none" for key in numbers],
        "ReconMethodParameterValues": list(numbers.values()),
        "ReconMethodImplementationVersion": f"torchrecon {__version__}",
        "ReconIterationLimit": limit,
        "ReconConverged": None if limit is None else result.converged,
        "ReconFilterType": "Gaussian" if fwhm else "none",
        "ReconFilterSize": fwhm or None,
    }
