import json
import re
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
from torchrecon.report import TensorBoard, reconstruction_report, summarize
from torchrecon.report.charts import Series, line_chart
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


def test_the_viewer_holds_each_frame_and_slice():
    series = randn(3, 2, 5, 4).abs().numpy() * np.array([1, 10, 100]).reshape(3, 1, 1, 1)
    page = Page(image_viewer({"a": series}, (1, 1, 1)))
    panel = json.loads(page.values("data-viewer")[0])["panels"][0]
    sprite = np.array(Image.open(BytesIO(b64decode(page.values("src")[0].split(",")[1]))))
    row, column = divmod(2 * 2 + 1, sprite.shape[1] // 4)
    tile = sprite[5 * row : 5 * row + 5, 4 * column : 4 * column + 4]
    np.testing.assert_allclose(tile / 255 * panel["high"][2], series[2, 1], atol=series.max() / 500)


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
