"""`compare` and `uncertainty`, from the call and from the command."""

import json

import h5py
import pytest
import torch

import torchrecon as tr
from tests.catalog import SCANS
from torchrecon.cli import main
from torchrecon.errors import InputError
from torchrecon.learning import save_network
from torchrecon.solvers import MLEM, create


@pytest.fixture
def study():
    return tr.simulate("thorax", size=16, frames=3, counts=3e4)


def test_the_command_writes_both_checks_with_its_files(study, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    tr.save(study, "scan.h5")
    save_network(tr.unroll(MLEM(), 1), "net.ckpt")
    rivals = "compare=[osem,fbp,{name:osem,fwhm:40},net.ckpt]"
    assert main(["reconstruct", "scan.h5", "method=osem", rivals, "uncertainty=4", "out=run"]) == 0

    stored, run = tr.io.load_result("run/result.h5"), tmp_path / "run"
    assert set(stored.comparison.methods) == {"osem", "fbp", "osem fwhm=40", "net.ckpt"}
    assert str(stored.comparison) in capsys.readouterr().out
    assert torch.equal(stored.image, create("osem")(study).image) and not stored.maps
    direct = tr.metrics.estimate_uncertainty(study, create("osem"), 4)
    torch.testing.assert_close(vars(stored.uncertainty), vars(direct))
    image, deviation = (tr.io.read_image(run / f"{name}.nii.gz") for name in ("image", "image_sd"))
    assert (deviation.data[:, 0] == direct.image.numpy()).all()
    assert (deviation.affine == image.affine).all()
    metrics = json.loads((run / "metrics.json").read_text())
    assert metrics["regions"]["1"]["sd"] == pytest.approx(direct.regions[1].tolist())
    assert metrics["comparison"]["best"] == stored.comparison.best
    page = (run / "report.html").read_text("utf-8")
    assert str(stored.comparison) in page and "Standard deviation" in page
    with h5py.File(run / "result.h5") as file:
        assert file.attrs["format_version"] == 1


@pytest.mark.parametrize(
    ("kind", "method"), [("parallel hole", "spline"), ("events", "osem"), ("3D sinogram", "osem")]
)
def test_every_kind_of_scan_gets_its_files(kind, method, tmp_path):
    options = {"iterations": 2, "corrections": {"scatter": "none"}, "out": tmp_path}
    result = tr.reconstruct(SCANS[kind][0](), method, compare=MLEM(1), uncertainty=2, **options)
    assert result.comparison.best == f"{method} iterations=2"
    assert result.uncertainty.image.shape == result.image.shape and result.uncertainty.image.any()
    assert tr.io.load_result(tmp_path / "result.h5").comparison == result.comparison


@pytest.mark.parametrize("method", ["fbp", "learned", "sdes", tr.unroll(MLEM(), 2, block="after")])
def test_methods_with_loops_of_their_own_are_resampled_as_they_ran(method):
    study = SCANS["sinogram"][0]()
    result = tr.reconstruct(
        study, method, uncertainty=2, **{"iterations": 2} if method == "sdes" else {}
    )
    assert 0 < result.uncertainty.image.mean() < result.image.mean() / 2
    assert bool(result.uncertainty.regions) == (result.labels is not None)


def test_resamples_keep_the_weight_and_the_iterations_of_the_run(study):
    result = tr.reconstruct(
        study, "pwls", weight="auto", iterations=40, tolerance=0.02, uncertainty=2
    )
    assert result.converged
    ran = {"weight": result.weight_search.weight, "iterations": result.history[-1].iteration}
    fixed = tr.metrics.estimate_uncertainty(study, create("pwls", tolerance=0.0, **ran), 2)
    assert torch.equal(result.uncertainty.image, fixed.image)


def test_a_finished_run_is_not_taken_for_one_with_other_checks(study, tmp_path):
    run = {"out": tmp_path, "resume": True}
    first = tr.reconstruct(study, "osem", uncertainty=2, **run)
    again = tr.reconstruct(study, "osem", uncertainty=2, **run)
    assert again.state is None and torch.equal(again.uncertainty.image, first.uncertainty.image)
    with pytest.raises(InputError, match="already holds a result"):
        tr.reconstruct(study, "osem", uncertainty=3, **run)
    tr.reconstruct(study, "osem", out=tmp_path, overwrite=True)
    assert not (tmp_path / "image_sd.nii.gz").exists()


def test_a_run_that_is_stopped_in_its_checks_keeps_its_reconstruction(study, tmp_path):
    class Stopped(MLEM):
        def init(self, study):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt, match="resume=true"):
        tr.reconstruct(study, "osem", compare=[Stopped()], out=tmp_path)
    steps = []
    result = tr.reconstruct(
        study, "osem", uncertainty=2, out=tmp_path, resume=True, callbacks=[steps.append]
    )
    assert not steps and result.uncertainty.resamples == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"uncertainty": 1}, "at least 2"),
        ({"uncertainty": "yes"}, "true or false"),
        ({"compare": ["pwls"]}, "own method is pwls"),
        ({"compare": ["osme"]}, "compare: .*Did you mean osem"),
        ({"compare": [{"weight": 2}]}, "names no method"),
        ({"compare": ["sifads"]}, "compare: sifads: .*dynamic SPECT"),
        ({"compare": ["none.ckpt"]}, r"none\.ckpt"),
        ({"compare": "fbp", "reading": {"precorrected": True}}, "compare= needs counts"),
        ({"uncertainty": True, "reading": {"precorrected": True}}, "uncertainty= needs counts"),
    ],
)
def test_a_check_that_cannot_be_made_is_refused_before_any_work(study, options, message):
    steps = []
    with pytest.raises(InputError, match=message):
        tr.reconstruct(study, "pwls", callbacks=[steps.append], **options)
    assert not steps
