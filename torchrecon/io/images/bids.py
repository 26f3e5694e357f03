"""A reconstruction as NIfTI files, with the PET-BIDS sidecar of its image."""

from pathlib import Path
from typing import Any

from torchrecon import __version__
from torchrecon.io.arrays.hdf5 import as_numpy
from torchrecon.io.atomic import write_json
from torchrecon.io.images.nifti import write_nifti
from torchrecon.io.stored.results import as_volume
from torchrecon.io.volume import Volume
from torchrecon.physics import Study
from torchrecon.solvers import Result


def write_images(folder: Path, study: Study, result: Result, method: dict[str, Any]) -> None:
    """Write image.nii.gz, image.json and a NIfTI for each map. `method` is a name and options."""
    applied = result.applied or study.applied
    volume = as_volume(as_numpy(result.image), study.fields(), applied)
    write_nifti(folder / "image.nii.gz", volume)
    write_json(folder / "image.json", _sidecar(study, volume, method))
    for name, values in {**result.maps, "labels": result.labels}.items():
        if values is not None:
            write_nifti(folder / f"{name}.nii.gz", volume.with_map(values.cpu()))


def _sidecar(study: Study, volume: Volume, method: dict[str, Any]) -> dict[str, Any]:
    """Return what is known of the PET-BIDS sidecar of a reconstructed image."""
    numbers = {key: value for key, value in method.items() if type(value) in (int, float)}
    fwhm, decay = numbers.get("fwhm", 0), volume.decay
    sidecar = {
        "Modality": "PT" if study.modality == "pet" else "NM",
        "Units": study.units or "arbitrary",
        "FrameTimesStart": study.frame_start.tolist(),
        "FrameDuration": study.frame_duration.tolist(),
        "ImageDecayCorrected": decay.corrected,
        "ImageDecayCorrectionTime": decay.reference,
        "RadionuclideHalfLife": decay.half_life,
        "CorrectionsApplied": volume.applied,
        "ReconMethodName": method["name"],
        "ReconMethodParameterLabels": list(numbers),
        "ReconMethodParameterUnits": ["mm" if key == "fwhm" else "none" for key in numbers],
        "ReconMethodParameterValues": list(numbers.values()),
        "ReconMethodImplementationVersion": f"torchrecon {__version__}",
        "ReconFilterType": "Gaussian" if fwhm else "none",
        "ReconFilterSize": fwhm or None,
        "AttenuationCorrection": None if study.mu_map is None else "attenuation map",
    }
    return {key: value for key, value in sidecar.items() if value is not None}
