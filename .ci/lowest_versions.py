"""Print `name==version` for the lower bound of each requirement in pyproject.toml.

With the argument `extras`, those of the extras are printed instead.
"""

import re
import sys
import tomllib
from pathlib import Path

settings = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
required = [*settings["build-system"]["requires"], *settings["project"]["dependencies"]]
optional = [
    each for extra in settings["project"]["optional-dependencies"].values() for each in extra
]

for requirement in optional if sys.argv[1:] == ["extras"] else required:
    if bound := re.match(
        r"([\w.\[\],-]+?) *(?:<[\d.]+, *)?[>=~]= *([\w.]+)[^;]*(;.*)?", requirement
    ):
        print(f"{bound[1]}=={bound[2]}{bound[3] or ''}")
    elif requirement in required:
        raise SystemExit(f"pyproject.toml gives no lower bound for {requirement}.")
