"""Other people's programs judge what we write. `.ci/install-checkers` installs them."""

import json
import os
import shutil
import subprocess

import numpy as np
import pytest

from tests.export.runs import CASES, along_ras, assert_within_a_step

# What PET-BIDS wants to know of the tracer, and no scan's file says.
CHEMISTRY = {
    "InjectedMass": "n/a",
    "InjectedMassUnits": "n/a",
    "SpecificRadioactivity": "n/a",
    "SpecificRadioactivityUnits": "n/a",
    "ModeOfAdministration": "bolus",
}
TRACER = {
    "TracerName": "FDG",
    "TracerRadionuclide": "F18",
    "InjectedRadioactivity": 185,
    "InjectedRadioactivityUnits": "MBq",
    "InjectionStart": 0,
}


def call(tool, *arguments):
    """Return what a tool prints. A missing one skips the test, unless CI demands it."""
    if shutil.which(tool) is None:
        excuse = pytest.fail if os.environ.get("TORCHRECON_NEEDS_CHECKERS") else pytest.skip
        excuse(f"{tool} is not installed: see .ci/install-checkers")
    done = subprocess.run([tool, *map(str, arguments)], capture_output=True, check=False)
    return done.stdout.decode(errors="replace"), done.stderr.decode(errors="replace")


def errors_of(tool, *files):
    return [line for line in "".join(call(tool, *files)).splitlines() if "Error" in line]


@pytest.mark.parametrize("name", CASES)
def test_dciodvfy_finds_no_error(run_of, name):
    files = run_of(name).files
    kind = "NMImage" if "SPECT" in name else "PETImage"
    assert kind in "".join(call("dciodvfy", files[0]))
    assert [error for file in files for error in errors_of("dciodvfy", file)] == []
    assert errors_of("dcentvfy", *files) == []


def test_dciodvfy_would_find_one(run_of, tmp_path):
    image = run_of("static PET").first
    del image.DecayFactor
    image.save_as(tmp_path / "broken.dcm")
    assert "DecayFactor" in "".join(errors_of("dciodvfy", tmp_path / "broken.dcm"))


@pytest.mark.parametrize("name", CASES)
def test_dcm2niix_gives_the_values_and_positions_of_our_nifti(run_of, name, tmp_path):
    run = run_of(name)
    call("dcm2niix", "-g", "i", "-f", "image", "-o", tmp_path, run.series)
    assert [file.name for file in tmp_path.glob("*.nii")] == ["image.nii"]
    (values, affine), (wanted, wanted_affine) = along_ras(tmp_path / "image.nii"), run.nifti()
    assert_within_a_step(values, wanted)
    np.testing.assert_allclose(affine, wanted_affine, atol=1e-3)


def test_dcm2niix_reads_the_frames_and_the_tracer(run_of, tmp_path):
    call("dcm2niix", "-g", "i", "-f", "image", "-o", tmp_path, run_of("dynamic PET").series)
    said = json.loads((tmp_path / "image.json").read_text())
    assert (said["Units"], said["RadionuclideTotalDose"]) == ("BQML", 185e6)
    assert said["FrameDuration"] == [1, 2, 3]
    assert np.diff(said["FrameTimesStart"]).tolist() == [1, 2.5]


def test_the_bids_validator_accepts_the_sidecar_with_the_users_tracer_fields(run_of, tmp_path):
    added = {"static PET": CHEMISTRY, "dynamic PET": CHEMISTRY}
    added |= {"bare PET": CHEMISTRY | TRACER, "late PET": CHEMISTRY | TRACER}
    subjects = {name.replace(" ", ""): (name, fields) for name, fields in added.items()}
    for subject, (name, fields) in (subjects | {"forgot": ("bare PET", CHEMISTRY)}).items():
        stem = tmp_path / f"sub-{subject}" / "pet" / f"sub-{subject}_pet"
        stem.parent.mkdir(parents=True)
        shutil.copy(run_of(name).folder / "image.nii.gz", stem.with_suffix(".nii.gz"))
        stem.with_suffix(".json").write_text(json.dumps(run_of(name).sidecar | fields))
    (tmp_path / "dataset_description.json").write_text('{"Name": "Test", "BIDSVersion": "1.10.0"}')
    report = json.loads(call("bids-validator-deno", "--format", "json", tmp_path)[0])
    errors = [each for each in report["issues"]["issues"] if each["severity"] == "error"]
    found = {(each["location"].split("/")[1], each.get("subCode")) for each in errors}
    assert found == {("sub-forgot", key) for key in TRACER}, errors
