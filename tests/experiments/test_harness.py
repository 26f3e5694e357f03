import math
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
import torch
from hydra import compose, initialize_config_dir
from scipy import stats

import experiments
from experiments.comparison import accuracy, error
from experiments.harness.bench import Bench
from experiments.harness.cells import Protocol
from experiments.harness.measures import contrast, curve_bias, kinetic_bias
from experiments.harness.statistics import anova, half_width, margins
from experiments.harness.store import kept
from experiments.harness.tuning import search, stop_and_filter
from torchrecon.errors import InputError

CONFIGS = Path(experiments.__file__).parent / "conf"
SAMPLES = {"a": [1.0, 2.0, 4.0], "b": [4.5, 5.0, 7.5], "c": [2.0, 2.5, 6.0]}


def bench_of(study, folder, *overrides):
    with initialize_config_dir(str(CONFIGS), version_base="1.3"):
        config = compose(study, [f"store={folder}/runs", f"out={folder}", *overrides])
    return Bench(config, Protocol(error))


def scores_of(names):
    return pd.DataFrame({"scan": "s", "method": n, "x": x} for n in names for x in SAMPLES[n])


def test_work_is_done_once_for_a_key(tmp_path):
    record = {"image": torch.arange(3.0), "best": {"weight": 0.5}, "labels": None}
    kept(tmp_path, {"seed": 1}, lambda: record)
    again = kept(tmp_path, {"seed": 1}, pytest.fail)
    assert torch.equal(again.pop("image"), record["image"])
    assert again == {"best": {"weight": 0.5}, "labels": None}
    assert kept(tmp_path, {"seed": 2}, lambda: {"other": 1}) == {"other": 1}


def test_a_record_that_fails_to_be_written_leaves_nothing(tmp_path):
    with pytest.raises(TypeError):
        kept(tmp_path, {}, lambda: {"unwritable": object()})
    assert not list(tmp_path.iterdir())


def test_search_finds_each_minimum_and_names_the_one_out_of_reach():
    def loss(options):
        return math.log(options["a"] / 5.5) ** 2 + math.log(options["b"] / 0.3) ** 2 - options["c"]

    best, unbracketed = search(loss, {"a": 1.0, "b": 1.0, "c": 1}, ["a", "b", "c"], 6)
    assert (best, unbracketed) == ({"a": 5.5, "b": 0.3, "c": 32}, ["c"])


def test_search_stops_at_the_end_of_an_options_range():
    best, _ = search(lambda o: -o["a"] if o["a"] <= 1 else math.inf, {"a": 0.5}, ["a"], 6)
    assert best == {"a": 1.0}


def test_em_tuning_follows_a_diagonal_valley():
    best, unbracketed = stop_and_filter(lambda n: lambda w: 9 * (w - n) ** 2 + abs(n - 11), 100)
    assert (best, unbracketed) == ({"iterations": 11, "fwhm": 11.0}, [])


def test_statistics_agree_with_scipy():
    a, b = SAMPLES["a"], SAMPLES["b"]
    assert half_width(pd.Series(a)) == pytest.approx(
        stats.ttest_1samp(a, 0).confidence_interval().high - sum(a) / 3
    )
    assert anova(scores_of("ab"), "x")["p"].item() == pytest.approx(stats.ttest_ind(a, b).pvalue)
    margin = margins(scores_of("ab"), "x", "b").iloc[0]
    assert margin["difference"] + margin["95% within"] == pytest.approx(
        stats.ttest_rel(b, a).confidence_interval().high
    )
    assert margin["rank-sum p"] == pytest.approx(2 / math.comb(6, 3))


def test_anova_pools_the_variance_and_corrects_for_three_pairs():
    t = (17 / 3 - 7 / 3) / math.sqrt((14 / 3 + 31 / 6 + 19 / 2) / 6 * 2 / 3)
    assert anova(scores_of("abc"), "x")["p"][0] == pytest.approx(3 * 2 * stats.t.sf(t, 6))


@pytest.mark.parametrize("study", ["haggstrom", "yu", "cui", "xie", "abdalah", "comparison"])
def test_every_method_of_the_full_protocols_can_be_made(study, tmp_path):
    for cell in bench_of(study, tmp_path, "size=paper").cells:
        assert cell.solver(**cell._start).iterations > 0


def test_a_study_resumes_and_only_changed_settings_run_again(tmp_path):
    def run(*overrides):
        bench = bench_of("comparison", tmp_path, "only=brain_1e6/mlem", *overrides)
        return bench.score(accuracy), len(list((tmp_path / "runs").iterdir()))

    first, files = run()
    assert files == 3
    assert first["error"].nunique() == 2
    more, files = run("realisations=3")
    assert files == 4
    assert more[:2].equals(first)  # to the CPU seconds
    assert run("quick_scanner.size=24")[1] == 7


def test_the_measures_give_the_known_faults_of_an_image(tmp_path):
    scan = bench_of("comparison", tmp_path).cells[0].scan
    truth, lesion = scan.expected().truth, scan.region("lesion 1")

    def cell_of(image):
        return SimpleNamespace(scan=scan, label="x", run=lambda n: {"image": image(n)})

    # 0.7, 0.8 and 0.9 of the truth: the square of the bias is 0.2^2 less 0.1^2 / 3.
    low = cell_of(lambda n: (0.6 + n / 10) * truth)
    curves = curve_bias(low, range(1, 4))
    assert curves["lesion 1 bias %"] == pytest.approx(100 * math.sqrt(0.04 - 0.01 / 3), rel=1e-4)
    assert curves["noise %"] == pytest.approx(10, rel=1e-4)
    slopes = kinetic_bias(low, 2)
    assert slopes["lesion 1 Ki bias %"] == pytest.approx(-20, rel=1e-3)
    assert slopes["voxel Ki error %"] == pytest.approx(20, rel=1e-3)
    around = truth[:, scan.region("white matter")].mean(1).view(-1, 1, 1)
    faded = cell_of(lambda n: torch.where(lesion, (truth + around) / 2, truth))
    assert contrast(faded, 1)["lesion 1 contrast %"] == pytest.approx(50, rel=1e-4)


def test_only_a_method_that_asks_gets_the_mri_and_it_shows_no_lesion(tmp_path):
    plain, guided = bench_of("comparison", tmp_path, "only=[brain*/rdp,brain*/bowsher]").cells
    assert plain._study(1).anatomy is None
    assert guided._study(1).anatomy[guided.scan.region("lesion 1")].median() > 0.5
    assert guided._study(1).anatomy[guided.scan.region("lesion 1")].max() < 1.15


def test_a_method_never_sees_the_truth(tmp_path):
    scan = bench_of("comparison", tmp_path).cells[0].scan
    assert scan.measured(1).truth is None


def test_a_pattern_that_selects_nothing_is_refused(tmp_path):
    with pytest.raises(InputError, match="brain/osem"):
        bench_of("haggstrom", tmp_path, "only=brain/osen")
