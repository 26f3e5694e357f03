"""The folder that a command writes to."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from torchrecon.cli import console
from torchrecon.cli.settings import flag
from torchrecon.errors import InputError
from torchrecon.io.atomic import PARTIAL, check_writable, staging_folder, write_errors
from torchrecon.io.files import user_path

_PRODUCTS = (
    "result.h5",
    "image.nii.gz",
    "parameters.tsv",
    "model.ckpt",
    "report.html",
    "metrics.json",
)


class OutputFolder:
    """`out=`, or a job's own folder in a sweep. It is checked at once, and made on first use.

    Args:
        config: The command's settings, with `out` and `overwrite`.
        products: Files that mark an earlier result, which only `overwrite=true` replaces.
        settings_file: The name under which the settings are kept.
        replace: Replace an earlier result even without `overwrite`, as a resumed run may.
    """

    def __init__(
        self,
        config: DictConfig,
        products: Sequence[str] = _PRODUCTS,
        settings_file: str = "config.yaml",
        *,
        replace: bool = False,
    ) -> None:
        self.path = folder_of(config)
        self.overwrite = flag(config, "overwrite") or replace
        self._settings = OmegaConf.to_yaml(config, resolve=True)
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
            self._refuse_earlier(names)
            outdated = self._published() - set(names)
            if source and source.resolve() in {(self.path / name).resolve() for name in outdated}:
                outdated = set()
            (stage / self._listing.name).write_text("\n".join(names), encoding="utf-8")
        with write_errors(self.path):
            for file in self.path.iterdir():
                if file.name in outdated or file.name == "error.log":
                    file.unlink()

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


def resumable_folder(config: DictConfig, state_file: str, earlier: str) -> OutputFolder:
    """Return the folder of a run that `resume=true` continues from `state_file`.

    `earlier` says what a folder with that file holds, for the message that protects it.
    """
    folder, resume = folder_of(config), flag(config, "resume")
    with write_errors(folder):
        started = (folder / state_file).exists()
    if started and not resume and not flag(config, "overwrite"):
        raise InputError(
            f"{folder} holds {earlier}. Go on with resume=true, start afresh with overwrite=true, "
            "or choose another folder with out=."
        )
    # The run that saved the state was allowed to write here, and so is its continuation.
    output = OutputFolder(config, replace=started and resume)
    if resume and not started:
        console.notice(f"There is no {state_file} in {folder}: starting from the beginning.")
    return output


def folder_of(config: DictConfig) -> Path:
    """Return the folder that a command's results go to."""
    hydra = HydraConfig.get() if HydraConfig.initialized() else None
    if hydra is not None and (hydra.mode == RunMode.MULTIRUN or hydra.run.dir != "."):
        return Path(hydra.runtime.output_dir)
    if not config.out:
        raise InputError("out is empty: give the folder for the results.")
    return user_path(str(config.out))
