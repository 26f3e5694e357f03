import json
import re
import zlib
from base64 import b64decode
from dataclasses import replace
from html.parser import HTMLParser
from io import BytesIO

import numpy as np
import pytest
import torch
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.io.scans import GRID, scan
from tests.support import randn
from torchrecon import Result, Study
from torchrecon.physics.count_fit import CountFit
from torchrecon.report import TensorBoard, packing, reconstruction_report, summarize
from torchrecon.report.charts import Series, line_chart
from torchrecon.report.counts import counts_section
from torchrecon.report.montage import Montage
from torchrecon.report.packing import Packing
from torchrecon.report.planes import Plane
from torchrecon.report.viewer import image_viewer
from torchrecon.solvers import MLEM, WeightSearch


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, attribute):
        return [each[attribute] for _, each in self.tags if attribute in each]


@pytest.fixture(scope="module")
def study():
    return Study(**scan())


@pytest.fixture(scope="module")
def result(study):
    extras = {"maps": {"K1": randn(*GRID), "coefficients": randn(4, *GRID)}, "labels": study.labels}
    search = WeightSearch(1.5, (1.0, 2.0, 4.0), (4.0, 3.9, 5.0), 0.8)
    return replace(MLEM(5)(study), curves={"factors": randn(2, 3)}, weight_search=search, **extras)


def test_the_page_has_every_part_and_needs_no_other_file(study, result):
    page = Page(reconstruction_report(study, result, settings={"method": {"name": "mlem"}}))
    parts = "Maps", "Region curves", "Factors", "Convergence", "fitted counts", "Weight search"
    assert all(part in page.text for part in (*parts, "method.name"))
    assert (
        "input",
        {"name": "frame", "type": "range", "min": "0", "max": "2", "value": "2"},
    ) in page.tags
    assert all(link.startswith("data:") for link in page.values("src") + page.values("href"))


def test_text_from_a_file_stays_text(study, result):
    text = "</script><blink title='\">{{ 7 * 7 }}"
    study = study.replace(units=text, notices=(text,))
    result = replace(result, maps={text: randn(*GRID)}, curves={text: randn(1, 3)})
    options = {"title": text, "subtitle": text, "settings": {text: text}, "regions": {text: 1}}
    page = Page(reconstruction_report(study, result, **options))
    assert "blink" not in [tag for tag, _ in page.tags]
    assert text in page.text
    assert json.loads(page.values("data-viewer")[0])["panels"][0]["units"] == text


@pytest.mark.parametrize("shape", [(10, 14), (1, 2, 10, 14), (2, 2, 10, 14)])
def test_an_empty_scan_of_any_shape_has_a_clean_page(shape):
    study = Study(counts=torch.zeros(shape), bin_size=2.0)
    image = torch.zeros(len(study.counts), *study.grid_shape)
    page = Page(reconstruction_report(study, Result(image=image)))
    assert not re.search("nan|inf", "".join(page.values("d") + page.values("data-viewer")).lower())


def pictures_in(page):
    sources = (each for each in page.values("src") + page.values("href") if "," in each[:-1])
    return [np.array(Image.open(BytesIO(b64decode(each.split(",")[1])))) for each in sources]


@pytest.mark.parametrize("depth", [1, 2])
def test_a_packed_frame_is_within_half_a_level_and_a_wild_voxel_spoils_no_other(depth):
    series = randn(2, 20, 30, 40).numpy() * np.array([1e-3, 1e5]).reshape(2, 1, 1, 1)
    series[:, 0, 0, :3] = 1e30, np.nan, 0
    packed = Packing(depth=depth).image(series)
    for frame, text, scale in zip(series, packed["texts"], packed["scales"], strict=True):
        levels = np.frombuffer(zlib.decompress(b64decode(text)), f"<u{depth}").astype(float)
        roots, values = (levels - scale["zero"]) * scale["step"], frame.ravel()[3:]
        assert (
            np.abs(roots[3:] - np.sign(values) * np.abs(values) ** 0.5).max() < 0.51 * scale["step"]
        )
        # No sound value is beyond 5 deviations, and the levels reach to 16 times that.
        assert scale["step"] < (5**0.5 + 80**0.5) / 254 * values.std() ** 0.5
        assert (levels[0], *roots[1:3]) == (256**depth - 1, 0, 0)


def test_a_large_series_is_averaged_until_it_fits(monkeypatch):
    monkeypatch.setattr(packing, "_MOST_BYTES", 2e5)
    page = image_viewer({"a": randn(4, 31, 100, 100)}, (2.0, 2.0, 2.0))
    data = json.loads(Page(page).values("data-viewer")[0])
    assert (data["blocks"], data["shape"]) == ([2, 2, 2], [16, 50, 50])
    assert len(page) < 2e5 * 4 / 3


def test_the_slices_of_a_frame_have_one_scale_and_their_numbers():
    volume = np.zeros((3, 2, 2))
    volume[:, 0, 0] = 1, 2, 4
    page = Page(Montage(Plane.of("Transverse", "HFP"), (1, 1, 1), "Bq/mL").of_slices(volume))
    # Lying prone turns the picture by half a turn.
    assert [int(each[1, 1]) for each in pictures_in(page)] == pytest.approx([64, 128, 255], abs=1)
    assert page.values("alt") == ["Slice 0", "Slice 1", "Slice 2"]


def test_the_residual_sinogram_shows_the_bin_that_misses():
    sinogram = torch.full((2, 4, 6), 100.0).double()
    sinogram[0, 1, 2], sinogram[0, 3, 5] = 130, 0
    beneath = {"scatter": sinogram[1] / 5}
    parts = {"sinogram": sinogram, "background_sinograms": beneath, "positions": torch.arange(6)}
    page = Page("".join(counts_section(CountFit(frames=torch.ones(2, 1), **parts), {}).blocks))
    deviations = pictures_in(page)[-1] / 25.5 - 5
    assert deviations[[0, 1, 3], [0, 2, 5]] == pytest.approx([0, 3, -5], abs=0.04)
    assert "Scatter" in page.text


@pytest.mark.parametrize(("values", "log"), [([0, 20, 40], False), ([1, 100, 10000], True)])
def test_a_chart_puts_its_points_at_their_ticks(values, log):
    series = Series("", [0, 1, 2, 3], [*values, np.nan])
    chart = line_chart("", [series], "", "", log_y=log)
    ticks = re.findall(r'"grid" d="M\S+ ([\d.]+)H.*?>([\d,]+)</text>', chart)
    heights = {int(label.replace(",", "")): float(height) for height, label in ticks}
    drawn = re.findall(r" ([\d.]+)", Page(chart).values("d")[-1])
    assert [float(height) for height in drawn] == [heights[value] for value in values]


def test_the_figures_of_a_known_image(study):
    figures = summarize(study, Result(image=1.1 * study.truth))
    assert figures["relative_l2_error"] == pytest.approx(0.1, rel=1e-5)
    assert figures["regions"]["2"]["mean"] == pytest.approx([2.2, 5.5, 9.9])
    assert figures["frames"]["measured_counts"] == scan()["counts"].sum((1, 2)).tolist()
    assert summarize(study, Result(image=study.truth))["deviance_per_bin"] == pytest.approx(
        1, abs=0.2
    )


def test_tensorboard_can_read_the_events_while_the_run_goes_on(tmp_path, study):
    seen = []

    def look(progress):
        seen.append(EventAccumulator(str(tmp_path)).Reload())

    with TensorBoard(tmp_path, study) as board:
        result = MLEM(3)(study, callbacks=[board, look])
    assert set(seen[0].Tags()["scalars"]) >= {"objective", "change", "metrics/ssim"}
    assert Image.open(BytesIO(seen[0].Images("image")[0].encoded_image_string)).size == (36, 9)
    logged = [event.value for event in seen[-1].Scalars("objective")]
    assert logged == pytest.approx([record.objective for record in result.history])


def test_a_notice_of_the_scan_that_the_result_repeats_is_listed_once():
    study = Study(**scan(), notices=("Assumed.",))
    result = replace(MLEM(1)(study), notices=("Assumed.", "Found."))
    assert summarize(study, result)["notices"].count("Assumed.") == 1
