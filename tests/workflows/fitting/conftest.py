import pytest

from tests.workflows.fitting import study_files as files


@pytest.fixture
def study(tmp_path, monkeypatch):
    """A table, a series, its region map and its blood, in the working folder."""
    monkeypatch.chdir(tmp_path)
    files.write_tacs("tacs.tsv")
    files.write_blood("blood.tsv")
    files.write_image("pet.nii", files.series())
    files.write_image("labels.nii", files.LABELS)
    files.write_image("cerebellum.nii", files.LABELS == 8)
