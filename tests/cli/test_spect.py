"""From a camera's file to Bq/mL in one command."""

import json

import numpy as np
import pytest

from tests.cli.commands import image_in, reconstruct
from tests.io.test_dicom_nm import write
from torchrecon.cli import main


def test_a_camera_file_gives_the_concentration(folder, capsys):
    # 50 kBq/mL in water of 80 mm radius, for 2 s a view at 9000 counts/s for each MBq.
    x = (np.arange(100) - 49.5) * 2
    water = 0.015 * (x**2 + x[:, None] ** 2 < 80**2).reshape(25, 4, 25, 4).mean((1, 3))
    np.save("mu.npy", water)
    chords = 2 * np.sqrt(np.maximum(80**2 - x**2, 0))
    depths = ((1 - np.exp(-0.015 * chords)) / 0.015).reshape(25, 4).mean(1)
    primary = 9000 * 2 * 0.05 * depths * 8 * 8 / 1000
    scatter = 1200 * np.exp(-((x.reshape(25, 4).mean(1) / 90) ** 2))
    frames = np.repeat([primary + scatter, scatter], 24 * 2, axis=0).reshape(48, 2, 25)
    ranges = [
        {"EnergyWindowLowerLimit": a, "EnergyWindowUpperLimit": b}
        for a, b in [(126, 154), (112, 126)]
    ]
    write(
        folder,
        frames.round(),
        [{"AngularStep": 15}],
        PixelSpacing=[8, 8],
        EnergyWindowVector=[1] * 24 + [2] * 24,
        EnergyWindowInformationSequence=[{"EnergyWindowRangeSequence": [r]} for r in ranges],
    )
    options = "scan=scan.dcm", "study.mu_map=mu.npy", "study.camera_sensitivity=9000"
    assert reconstruct(*options, "out=plain") == 0
    assert "corrections.scatter=auto" in "".join(capsys.readouterr())
    assert reconstruct(*options, "corrections.scatter=auto") == 0
    plain, corrected = (image_in(folder / out)[0, :, 8:17, 8:17].mean() for out in ("plain", "out"))
    assert plain > 65_000
    assert corrected == pytest.approx(50_000, rel=0.03)
    sidecar = json.loads((folder / "out" / "image.json").read_text())
    assert (sidecar["Units"], sidecar["CorrectionsApplied"]["scatter"]) == ("Bq/mL", "applied")


@pytest.mark.parametrize("method", ["spline", "fads", "sifads"])
def test_a_run_on_a_phantom_says_that_it_uses_the_true_labels(folder, capsys, method):
    run = ["reconstruct", "phantom=torso", f"method={method}", "method.iterations=1"]
    run += ["scanner.size=16", "scanner.slices=6", "scanner.steps=12"]
    assert main([*run, "out=told"]) == 0
    assert "true labels" in " ".join(capsys.readouterr().err.split())
    assert "true labels" in (folder / "told" / "report.html").read_text("utf-8")
    assert main([*run, "study.labels=none", "out=blind"]) == 0
    assert "true labels" not in (folder / "blind" / "report.html").read_text("utf-8")
