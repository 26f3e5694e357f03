"""Regions get their names, and their curves are corrected for partial volume."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.special import erf

import torchrecon as tr
from tests.workflows.fitting import study_files as files
from tests.workflows.fitting.study_files import BPND, LABELS, command, results
from torchrecon.io import read_label_names
from torchrecon.kinetics import transfer_matrix

pytestmark = pytest.mark.usefixtures("study")
COLOURS = """#$Id: a colour table $

#No. Label Name:        R   G   B   A
0    Unknown            0   0   0   0
8    cerebellum         10  20  30  0
# deep grey
12\tputamen\t1\t2\t3\t0
1000 cortex             9   9   9   0   1
"""


@pytest.mark.parametrize(
    "text",
    [
        COLOURS,
        "index\tname\tcolor\n8\tcerebellum\t#ff0000\n12\tputamen\tn/a\n13\tn/a\tn/a\n",
        "Name;Index\r\ncerebellum;8\r\nputamen;12\r\n",
        "color\tindex\tname\n#e69422\t8\tcerebellum\n#ec0db0\t12\tputamen\n",
        "id,label\n8,cerebellum\n12,putamen\n",
        "8 cerebellum\n12 putamen\n",
    ],
)
def test_tables_of_names(text):
    files.write("names.txt", text)
    names = read_label_names("names.txt")
    assert (names[8], names[12], names.get(13)) == ("cerebellum", "putamen", None)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("index\tname\n8\ta\n8\tb\n", "line 3: label 8 is named both"),
        ("index\tname\n8.5\ta\n", "no whole number"),
        ("time\tplasma\n0\t1\n", "names no regions"),
    ],
)
def test_bad_tables_of_names(text, message):
    files.write("names.tsv", text)
    with pytest.raises(tr.InputError, match=message):
        read_label_names("names.tsv")


def test_a_shared_name_gets_its_number():
    files.write("names.tsv", "index\tname\n1\tLeft lobe\n2\tLeft lobe\n")
    assert read_label_names("names.tsv") == {1: "Left lobe (1)", 2: "Left lobe (2)"}


def test_freesurfers_table_names_the_regions_and_the_reference():
    files.write("lut.txt", COLOURS)
    given = "image=pet.nii labels=labels.nii label_names=lut.txt"
    assert command(f"{given} reference=cerebellum model=mrtm2") == 0
    assert results().BPnd.to_dict() == pytest.approx(BPND, abs=0.005)
    assert results().label.to_dict() == files.NUMBERS


def test_a_table_beside_the_map_leaves_an_earlier_commands_regions_as_they_were():
    files.write_names("labels.tsv")
    assert command("image=pet.nii labels=labels.nii blood=blood.tsv model=logan") == 0
    assert results()["name"].to_dict() == {8: "cerebellum", 12: "putamen", 1000: "cortex"}


def test_a_slab_keeps_what_the_error_function_predicts():
    labels = np.zeros((1, 3, 200))
    labels[..., 90:110] = 1
    z = 10 / (8 / np.sqrt(8 * np.log(2))) / np.sqrt(2)  # the slab's width over sigma and root 2
    matrix = transfer_matrix(labels, (1, 1, 0.5), (8, 0, 0))
    assert matrix[1, 1] == pytest.approx(erf(z) + np.expm1(-z * z) / z / np.sqrt(np.pi), rel=1e-3)
    assert matrix.sum(1) == pytest.approx([1, 1])


@pytest.mark.parametrize("region", [8, "cerebellum.nii"])
def test_the_transfer_matrix_undoes_a_blur(region):
    sharp = files.series() + np.multiply.outer(LABELS == 0, 0.3 * files.curves()["cortex"])
    sigma = np.array([5, 6, 7, 0]) / [2, 2, 3, 1] / np.sqrt(8 * np.log(2))
    files.write_image("pet.nii", gaussian_filter(sharp, sigma, mode="nearest"))
    given = {"image": "pet.nii", "labels": "labels.nii", "reference": region}
    assert tr.fit("srtm", **given)["BPnd"][1] < 1.5
    found = tr.fit("srtm", gtm_fwhm=[5, 6, 7], **given)
    assert found["BPnd"].tolist() == pytest.approx([*BPND.values()], abs=0.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gtm_fwhm": 5}, "Give labels="),
        ({"gtm_fwhm": [5, 5], "labels": "labels.nii"}, "one number of mm, or three"),
        ({"gtm_fwhm": "wide", "labels": "labels.nii"}, "FWHM must be"),
        ({"label_names": "labels.tsv"}, "Give that too"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.fit("logan", image="pet.nii", blood="blood.tsv", **options)
