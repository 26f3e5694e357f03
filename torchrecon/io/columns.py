"""Fields of a study from text files and spreadsheets."""

from pathlib import Path
from typing import Any

from torchrecon.errors import InputError
from torchrecon.io.blood import read_blood
from torchrecon.io.frame_files import read_frames
from torchrecon.io.number_lists import read_numbers


def read_columns(path: Path, name: str, units: str | None) -> dict[str, Any]:
    """Return the field `name`, and those that belong with it: all of a blood or frame table."""
    if name in ("blood_time", "plasma", "blood") and not _is_list(path):
        blood, notices = read_blood(path, units)
        curves = {"plasma": blood.plasma, "blood": blood.whole_blood}
        return {"blood_time": blood.time, **curves, "notices": notices}
    if name in ("frame_start", "frame_duration") and not _is_list(path):
        frames, notices = read_frames(path)
        return {"frame_start": frames.start, "frame_duration": frames.duration, "notices": notices}
    return {name: read_numbers(path)}


def _is_list(path: Path) -> bool:
    try:
        return path.suffix != ".fdef" and 1 in read_numbers(path).shape
    except InputError:
        return False
