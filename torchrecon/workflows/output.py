"""The folder that results are written to."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from torchrecon.errors import InputError
from torchrecon.io.atomic import PARTIAL, check_writable, staging_folder, write_errors

PRODUCTS = (
    "result.h5",
    "image.nii.gz",
    "parameters.tsv",
    "model.ckpt",
    "report.html",
    "metrics.json",
)


class OutputFolder:
    """A folder for results. It is checked at once, and made on first use.

    Args:
        path: The folder.
        settings: The text of the settings, which is kept with the results.
        products: Files that mark an earlier result.
        settings_file: The name under which the settings are kept.
        overwrite: Replace an earlier result.
    """

    def __init__(
        self,
        path: Path,
        settings: str,
        products: Sequence[str] = PRODUCTS,
        settings_file: str = "config.yaml",
        *,
        overwrite: bool = False,
    ) -> None:
        self.path, self.overwrite, self._settings = path, overwrite, settings
        self._settings_file = settings_file
        self._listing = self.path / f".{Path(settings_file).stem}.files"
        check_writable(self.path)
        self._refuse_earlier([*products, settings_file])

    @contextmanager
    def publish(self, source: Path | None = None) -> Iterator[Path]:
        """Yield a folder to write to. Its files and the settings appear together or not at all.

        The rest of an earlier result is removed, unless the new one was made from it, as `source`.
        """
        with staging_folder(self.path) as stage:
            yield stage
            (stage / self._settings_file).write_text(self._settings, encoding="utf-8")
            names = sorted(file.name for file in stage.iterdir())
            self._refuse_earlier([name for name in names if not name.startswith(".")])
            for folder in filter(Path.is_dir, stage.iterdir()):
                self.check_folder(folder.name)
            outdated = self._published() - set(names)
            sources = {source.resolve(), source.resolve().parent} if source else set()
            if sources & {(self.path / name).resolve() for name in outdated}:
                outdated = set()
            (stage / self._listing.name).write_text("\n".join(names), encoding="utf-8")
        with write_errors(self.path):
            for file in self.path.iterdir():
                if file.name in outdated and file.is_dir() and not file.is_symlink():
                    shutil.rmtree(file)
                elif file.name in outdated or file.name == "error.log":
                    file.unlink()

    def check_folder(self, name: str) -> None:
        """Refuse to replace a folder that no earlier result wrote, even with `overwrite`."""
        if (self.path / name).exists() and name not in self._published():
            raise InputError(
                f"{self.path / name} is in the way. Move it, or choose another folder with out=."
            )

    def remove_leftovers(self) -> None:
        """Remove what a killed run was in the middle of writing."""
        for folder in self.path.glob(f"{PARTIAL}*"):
            shutil.rmtree(folder, ignore_errors=True)

    def _published(self) -> set[str]:
        """Return the files of the result that is being replaced."""
        known = self.overwrite and self._listing.exists()
        return set(self._listing.read_text(encoding="utf-8").splitlines()) if known else set()

    def _refuse_earlier(self, names: Sequence[str]) -> None:
        found = [name for name in names if (self.path / name).exists()]
        if found and not self.overwrite:
            raise InputError(
                f"{self.path} already holds a result ({found[0]} exists). Choose another folder "
                "with out=, or replace it with overwrite=true."
            )


def holds_run(folder: Path, state_file: str, earlier: str, resume: bool, overwrite: bool) -> bool:
    """Tell whether a folder has a saved run, and refuse one that is neither resumed nor replaced.

    `earlier` says what a folder with `state_file` holds, for the message that protects it.
    """
    with write_errors(folder):
        started = (folder / state_file).exists()
    if started and not resume and not overwrite:
        raise InputError(
            f"{folder} holds {earlier}. Go on with resume=true, start afresh with overwrite=true, "
            "or choose another folder with out=."
        )
    return started
