import numpy as np
import pytest

import torchrecon as tr
from tests.report.browser import chromium
from torchrecon.io.position import position_of
from torchrecon.report import packing, reconstruction_report
from torchrecon.report.page import Section, render_page
from torchrecon.report.viewer import image_viewer

SHAPE, SIZE, HOT = (10, 16, 20), (4.0, 2.0, 2.0), (2, 3, 15)
# Where the bright pixels of a canvas are, as shares of its width and height, and how many.
BRIGHT = """{
  const { data } = it.getContext("2d").getImageData(0, 0, it.width, it.height);
  const found = [...Array(data.length / 4).keys()].filter((n) => data[4 * n] > 200);
  const mean = (of) => found.reduce((sum, n) => sum + of(n) + 0.5, 0) / found.length;
  const rows = mean((n) => Math.floor(n / it.width));
  return [mean((n) => n % it.width) / it.width, rows / it.height, found.length];
}"""
VIEWS = [f".panel:first-child .view:nth-child({n}) canvas" for n in (1, 2, 3, 4)]


@pytest.fixture(scope="module")
def tab(tmp_path_factory):
    with chromium(tmp_path_factory.mktemp("profile")) as opened:
        yield opened


@pytest.fixture
def show(tab, tmp_path):
    def opened(images, size=SIZE, width=1200, **options):
        page = render_page("", "", [Section("Images", [image_viewer(images, size, **options)])])
        (tmp_path / "page.html").write_text(page, encoding="utf-8")
        tab.open(tmp_path / "page.html", width, 2 if width < 600 else 1)

    return opened


def series():
    """A faint body with one hot voxel, off the middle along every axis."""
    frames = np.ones((3, *SHAPE))
    frames[(slice(None), *HOT)] = 40, 90, 60
    return frames


def bright(tab, view):
    return tab.each(VIEWS[view], BRIGHT)[0]


def text(tab, name):
    return tab.each(f"output[name={name}]", "it.value")[0]


def go_to_the_hot_voxel(tab):
    tab.set("[name=high]", 40)
    tab.click(VIEWS[3], *bright(tab, 3)[:2])


@pytest.mark.parametrize("position", ["HFS", "FFP", "HFDR", "FFDL", "SRA", None])
def test_each_plane_shows_a_voxel_on_the_side_where_the_nifti_has_it(tab, show, position):
    show({"a": series()}, position=position)
    go_to_the_hot_voxel(tab)
    assert text(tab, "probe") == "At slice 2, row 3, column 15."

    fields = {"pixel_size": 2.0, "slice_thickness": 4.0, "patient_position": position or "LPS"}
    right, front, head, _ = position_of(SHAPE, fields)["affine"] @ [*HOT[::-1], 1]
    towards = {"R": right, "L": -right, "A": front, "P": -front, "S": head, "I": -head}
    marks = tab.each(".view", "[...it.querySelectorAll('.mark')].map((m) => m.textContent)")
    assert ["".join(each) for each in marks] == ["RLAP", "RLSI", "APSI", "RLSI"]
    for view, (_, on_the_right, _, below) in enumerate(marks):
        mm = (np.array(bright(tab, view)[:2]) - 0.5) * 40
        assert mm == pytest.approx([towards[on_the_right], towards[below]], abs=0.2)
    assert ("position is not known" in tab.run("document.body.innerText")) == (position is None)


@pytest.mark.parametrize("width", [1200, 375])
def test_the_planes_are_linked_and_a_voxel_has_its_curve(tab, show, width):
    show({"a": series(), "b": 2 * series()}, width=width, position="HFS", units="kBq/mL")
    assert tab.run("document.documentElement.scrollWidth") == width
    tab.set("[name=high]", 40)
    assert [bright(tab, view)[2] for view in range(3)] == [0, 0, 0]
    tab.set(".depth:first-child input", 2)
    tab.click(VIEWS[0], *bright(tab, 0)[:2])
    assert all(bright(tab, view)[2] for view in range(3))
    curves = tab.each(".voxel title", "it.textContent")
    assert curves == ["a: about 40, 90, 60", "b: about 80, 180, 120"]
    tab.set("input[name=frame]", 1)
    assert text(tab, "value") == "≈ 90 kBq/mL"
    tab.press("ArrowLeft")
    assert text(tab, "probe") == "At slice 2, row 3, column 14."
    assert text(tab, "value") == "≈ 1 kBq/mL"


def test_the_window_and_the_zoom(tab, show):
    show({"a": series()})
    go_to_the_hot_voxel(tab)
    area = bright(tab, 0)[2]
    tab.set("[name=zoom]", 4)
    across, down, zoomed = bright(tab, 0)
    assert zoomed == pytest.approx(16 * area, rel=0.15)
    assert [across, down] == pytest.approx([0.5, 0.5], abs=0.01)
    tab.click(VIEWS[0], 0.7, 0.3)
    assert text(tab, "probe") == "At slice 2, row 2, column 16."
    tab.set("[name=high]", 400)
    tab.set("input[name=frame]", 1)
    assert bright(tab, 0)[2] == 0
    tab.set("[name=scale]", "frame")
    assert bright(tab, 0)[2] > 0


def test_a_report_lays_its_image_over_the_attenuation_and_the_regions(tab, tmp_path):
    mu, labels = np.zeros(SHAPE), np.zeros(SHAPE, int)
    mu[:, :8, :10], labels[:, 8:, 10:] = 0.0096, 300
    grid = {"image_shape": SHAPE[1:], "pixel_size": 2.0, "bin_size": 2.0}
    study = tr.Study(counts=np.ones((1, 10, 4, 20)), mu_map=mu, labels=labels, **grid)
    page = reconstruction_report(study, tr.Result(image=0 * study.mu_map[None]), regions={"x": 300})
    (tmp_path / "page.html").write_text(page, encoding="utf-8")
    tab.open(tmp_path / "page.html")
    assert text(tab, "probe").endswith("in x.")
    tab.set("[name=overlay]", "attenuation map")
    tab.set("[name=opacity]", 0)
    assert bright(tab, 0)[:2] == pytest.approx([0.25, 0.3], abs=0.01)
    plain = tab.each(VIEWS[0], "it.toDataURL()")
    tab.set("[name=overlay]", "regions")
    tab.set("[name=opacity]", 1)
    at_edge = "it.getContext('2d').getImageData(0.8 * it.width, it.height / 2, 1, 1).data[1]"
    assert tab.each(VIEWS[0], at_edge)[0] > 100
    assert tab.each(VIEWS[0], "it.toDataURL()") != plain


def test_a_coarse_copy_says_so_and_gives_the_indices_of_the_whole(tab, show, monkeypatch):
    monkeypatch.setattr(packing, "_MOST_FINE_VOXELS", 0)
    monkeypatch.setattr(packing, "_MOST_VOXELS", series().size / 4)
    show({"a": series()}, size=(5.0, 2.0, 2.0))
    tab.set("[name=high]", 10)
    tab.click(VIEWS[3], *bright(tab, 3)[:2])
    assert text(tab, "probe") == "At slice 2, rows 2\u20133, columns 14\u201315."
    assert "a mean of several voxels" in text(tab, "value")
    assert float(text(tab, "value").split()[1]) == pytest.approx(43 / 4, rel=0.01)
    said = tab.run("document.body.innerText")
    assert "256 levels a frame and averaged over 2 \u00d7 2 \u00d7 1 voxels" in said


def test_one_slice_has_one_plane_and_keeps_negative_values(tab, show):
    show({"a": np.arange(-6.0, 14).reshape(4, 5)}, size=(1.0, 1.0))
    assert len(tab.each(".view", "1")) == 1
    tab.click(VIEWS[0], 0.3, 0.1)
    assert (text(tab, "probe"), text(tab, "value").strip()) == ("At row 0, column 1.", "≈ -5")


def test_the_maps_of_a_fit_are_shown_one_at_a_time_with_the_scans_position(tab, tmp_path):
    study = tr.simulate("brain", size=12, slices=3, frames=8).replace(patient_position="HFP")
    tr.io.save_result(tr.Result(image=study.truth), study, tmp_path / "result.h5")
    tr.fit("depict", image=tmp_path / "result.h5", out=tmp_path / "fit")
    tab.open(tmp_path / "fit/report.html")
    assert "position, RAI" in tab.run("document.body.innerText")
    tab.set("[name=panel]", "VT")
    assert tab.each(".panel:not([hidden]) figcaption", "it.innerText.split(' ')[0]") == ["VT"]
