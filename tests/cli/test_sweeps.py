import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import torch

import torchrecon as tr
from tests.cli.commands import image_in, reconstruct
from tests.io.scans import save_npz, scan
from torchrecon.cli import main
from torchrecon.workflows.sweep import EndedJob, write_summary


def test_each_job_has_its_own_folder_and_a_failure_is_told_at_once(folder, capsys):
    save_npz("b, 2.npz", counts=2 * scan()["counts"])
    assert reconstruct("--multirun", "scan=scan.npz,gone.npz,b, 2.npz", "out=a, b") == 1
    lines = capsys.readouterr().err.splitlines()
    assert "Job #1" in lines[0]
    assert "1 of 3 jobs failed" in lines[-1]
    assert "gone.npz: no such file" in (folder / "a, b/1/error.log").read_text()
    for job, name in (("0", "scan.npz"), ("2", "b, 2.npz")):
        assert np.array_equal(
            image_in(folder / "a, b" / job), tr.solvers.OSEM()(tr.load(name)).image
        )


def test_a_second_sweep_leaves_the_first_as_it_was(folder, capsys):
    small = ["simulate", "--multirun", "scanner.size=12", "scanner.frames=2", "out=out"]
    assert main([*small, "seed=1,2"]) == 0
    assert not tr.load("out/0/scan.h5").counts.equal(tr.load("out/1/scan.h5").counts)
    settings = (folder / "out/multirun.yaml").read_text()
    assert main([*small, "seed=3,4"]) == 1
    assert capsys.readouterr().err.endswith("overwrite=true.\n")  # simulate cannot resume
    assert main([*small, "seed=3,4", "overwrite=no"]) == 1
    assert (folder / "out/multirun.yaml").read_text() == settings


def test_a_sweep_goes_to_the_home_folder(folder, monkeypatch):
    monkeypatch.setenv("HOME", str(folder / "home"))
    assert reconstruct("--multirun", "out=~/sweep") == 0
    assert (folder / "home/sweep/0/result.h5").is_file()


@pytest.mark.parametrize(
    "launcher",
    [["hydra/launcher=joblib", "hydra.launcher.n_jobs=2"], ["hydra/launcher=submitit_local"]],
    ids=["joblib", "submitit"],
)
@pytest.mark.slow
def test_launchers_run_jobs_in_other_processes(folder, launcher):
    sweep = ["--multirun", "scan=scan.npz", "method=osem", "method.iterations=0,2", "out=out"]
    command = [sys.executable, "-m", "torchrecon", "reconstruct", *sweep, *launcher]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 1
    assert "1 of 2 jobs failed" in done.stderr
    assert "at least 1" in done.stderr
    assert summary_in(folder / "out")[0]["status"].tolist() == ["failed", "done"]
    expected = tr.solvers.OSEM(2)(tr.load("scan.npz")).image
    np.testing.assert_allclose(image_in(folder / "out/1"), expected, rtol=1e-5, atol=1e-7)


def test_the_slurm_configuration_composes(capsys):
    assert (
        main(["reconstruct", "hydra/launcher=slurm", "--cfg", "hydra", "-p", "hydra.launcher"]) == 0
    )
    shown = capsys.readouterr().out
    assert "SlurmLauncher" in shown
    assert "cpus_per_task: 4" in shown


def test_a_sweep_may_mix_methods_with_and_without_a_weight(folder, capsys):
    options = "method=fbp,mlem,pwls", "method.iterations=2", "method.weight=3"
    assert reconstruct("--multirun", *options) == 0
    said = "".join(capsys.readouterr())
    assert "method.iterations has no effect on fbp" in said
    assert "method.weight has no effect on mlem" in said
    assert "no effect on pwls" not in said
    assert json.loads((folder / "out/1/metrics.json").read_text())["iterations"] == 2


def summary_in(folder):
    table = pd.read_csv(folder / "summary.tsv", sep="\t", na_values="n/a")
    return table, (folder / "summary.html").read_text("utf-8")


@pytest.mark.slow
def test_a_sweep_ends_with_a_table_and_a_page_of_all_its_jobs(folder):
    assert reconstruct("--multirun", "method.iterations=1,2,3") == 0
    sweep = "scan=scan.npz,<blink>.npz", "method.iterations=2,5", "overwrite=true"
    assert reconstruct("--multirun", *sweep) == 1
    table, page = summary_in(folder / "out")
    assert table["scan"].tolist() == ["scan.npz"] * 2 + ["<blink>.npz"] * 2
    assert table["status"].tolist() == ["done", "done", "failed", "failed"]
    assert table["iterations"].tolist()[:2] == table["method.iterations"].tolist()[:2] == [2, 5]
    own = json.loads((folder / "out/1/metrics.json").read_text())["relative_l2_error"]
    assert table["relative_l2_error"][1] == pytest.approx(own)
    assert table["ssim"][2:].isna().all()  # though job 2 has a result of the first sweep
    assert "no such file" in table["error"][3]
    assert (page.count("<img"), page.count("no such file"), page.count("<blink")) == (2, 2, 0)
    assert 'href="./1/report.html"' in page


@pytest.mark.slow
def test_sweeps_of_simulations_and_of_fits_have_summaries_too(folder):
    assert main(["simulate", "--multirun", "scanner.size=12", "seed=1,2", "out=scans"]) == 0
    assert summary_in(folder / "scans")[1].count("<img") == 2
    tr.reconstruct("scans/0/scan.h5", "osem", out="run")
    models = "model=patlak,logan", "image=run/result.h5"
    assert main(["fit", "--multirun", *models, "out=fits"]) == 0
    table, page = summary_in(folder / "fits")
    ki = tr.io.read_image("fits/0/Ki.nii.gz").data
    assert table["median_Ki"][0] == pytest.approx(np.median(ki[ki != 0]))
    assert page.count("<img") == 2


def test_the_median_of_a_map_counts_the_voxels_that_were_fitted_as_zero(folder):
    blood, frames = tr.kinetics.InputFunction.feng(), tr.kinetics.Frames.consecutive([60] * 12)
    volumes = torch.tensor([-0.01, -0.01, -0.01, 0.1, 0.2], dtype=torch.float64)
    curves = tr.kinetics.one_tissue(blood, frames, 0.3, 0.1, volumes)
    image = tr.io.Volume(np.pad(curves, ((0, 0), (0, 4))).reshape(12, 1, 3, 3), (2, 2, 2))
    tr.fit("1tcm", image=image, frames=frames, blood=blood, out="fit")
    jobs = [EndedJob(folder / "fit", {}, failed=False)]
    write_summary("fit", jobs, folder / "summary.tsv", folder / "summary.html")
    table, _ = summary_in(folder)
    assert table["median_vB"][0] == 0
    assert table["median_K1"][0] == pytest.approx(0.3, rel=0.05)
