"""`torchrecon reconstruct`: from a scan to an image, its figures of merit and a report."""

import time
from hashlib import sha256
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torchrecon import solvers
from torchrecon.cli import console
from torchrecon.cli.common_options import applicable
from torchrecon.cli.hardware import check_hardware, placed
from torchrecon.cli.memory import estimate_memory
from torchrecon.cli.output import OutputFolder, folder_of, resumable_folder
from torchrecon.cli.progress import progress_bar
from torchrecon.cli.resuming import STATE_FILE, StateSaver, solve
from torchrecon.cli.scans import study_of
from torchrecon.cli.settings import decisive, flag, plain
from torchrecon.errors import InputError, check_positive
from torchrecon.io.atomic import write_errors, write_json, write_text
from torchrecon.io.files import naming, reading
from torchrecon.io.images.bids import write_images
from torchrecon.io.limits import check_memory
from torchrecon.io.stored.results import RESULT_FILE, save_result
from torchrecon.io.stored.saved_state import fingerprint
from torchrecon.physics import Study
from torchrecon.physics.spect import as_imaged
from torchrecon.report import TensorBoard, reconstruction_report, summarize
from torchrecon.solvers import Result, Solver
from torchrecon.solvers.methods import defaults


def run(config: DictConfig) -> None:
    """Reconstruct one scan, and write the results."""
    resume = flag(config, "resume")
    with write_errors(folder_of(config)):
        if resume and _is_finished(config):
            return console.say(f"Nothing to resume: the run in {folder_of(config)} has finished.")
    output = resumable_folder(config, STATE_FILE, "an unfinished run")
    interval = check_positive("save_every", config.save_every, or_zero=True)
    device = check_hardware(config)
    solver, method = _solver_of(config)
    study = study_of(config, allow_negative=solver.accepts_precorrected)
    _check_fit(solver, method, study, config)
    study, solver = placed(study, config, device), solver.to(device)
    console.say(
        f"Reconstructing {config.scan or 'a simulated scan'} with {method['name']}: {study}"
    )
    for notice in study.notices:
        console.notice(notice)

    settings = {key: value for key, value in method.items() if key != "iterations"}
    saver = StateSaver(output.path / STATE_FILE, fingerprint(study, settings), interval)
    events = _events_folder(output, resuming=resume and saver.path.exists())
    started = time.perf_counter()
    try:
        with write_errors(events), TensorBoard(events, study) as board:
            with progress_bar(method["name"]) as bar:
                result = solve(solver, study, saver, [board, bar], resume=resume)
            board.finish(result)
        study = as_imaged(study, result.image)
        metrics = {"method": method["name"], **summarize(study, result)}
        metrics["seconds"] = max(time.perf_counter() - started, metrics["seconds"])
        with output.publish() as folder:
            write_images(folder, study, result, method)
            _write_report(folder, study, result, metrics, config)
            save_result(result, study, folder / RESULT_FILE)
    except (KeyboardInterrupt, InputError) as reason:
        saver.rescue(reason)
        raise
    saver.path.unlink(missing_ok=True)
    _announce(result, metrics, output.path)


def _is_finished(config: DictConfig) -> bool:
    folder = folder_of(config)
    if not all((folder / name).is_file() for name in (RESULT_FILE, "config.yaml")):
        return False
    earlier: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"))
    same = all(earlier.get(k) == v for k, v in decisive(config).items())
    return same and not (folder / STATE_FILE).exists()


def _solver_of(config: DictConfig) -> tuple[Solver, dict[str, Any]]:
    if config.checkpoint is not None:
        from torchrecon import learning

        with reading(str(config.checkpoint)) as file:
            network, digest = learning.load_network(file), sha256(file.read_bytes()).hexdigest()
        channels = 0 if network.block is None else network.options["channels"]
        described = {"unrolled": network.method, "channels": channels, "sha256": digest}
        return network.as_solver(), {"name": "network", **described}
    method = applicable("method", plain(config.method), defaults(config.method.name))
    return solvers.create(**method), method


def _check_fit(solver: Solver, method: dict[str, Any], study: Study, config: DictConfig) -> None:
    series = len(study.frame_start), *study.grid_shape
    needed = estimate_memory(study, method)
    with naming(config.scan or "The simulated scan"):
        check_memory(needed, f"Reconstructing an image of shape {series}")
        solver.check(study)


def _events_folder(output: OutputFolder, *, resuming: bool) -> Path:
    events = output.path / "tensorboard"
    output.remove_leftovers()
    if output.overwrite and not resuming:
        (output.path / STATE_FILE).unlink(missing_ok=True)
        for file in events.glob("events.out.tfevents.*"):
            file.unlink()
    return events


def _write_report(
    folder: Path, study: Study, result: Result, metrics: dict[str, Any], config: DictConfig
) -> None:
    settings = plain(config)
    unused = ["phantom", "scanner", "seed"] * (config.scan is not None)
    unused += ["method"] * (config.checkpoint is not None)
    page = reconstruction_report(
        study,
        result,
        title=f"Reconstruction with {metrics['method']}",
        subtitle=str(config.scan or "A simulated scan"),
        metrics=metrics,
        regions=_region_names(config),
        settings={key: value for key, value in settings.items() if key not in unused},
    )
    write_json(folder / "metrics.json", metrics)
    write_text(folder / "report.html", page)


def _region_names(config: DictConfig) -> dict[str, int] | None:
    if config.scan is not None or config.study.labels is not None:
        return None
    from torchrecon.cli.simulate import phantom_of

    return phantom_of(config).regions


def _announce(result: Result, metrics: dict[str, Any], folder: Path) -> None:
    for notice in result.notices:
        console.notice(notice)
    lines = [f"Stopped at iteration {metrics['iterations']}, after {metrics['seconds']:.1f} s."]
    if result.weight_search is not None:
        lines.append(f"Chosen weight {result.weight_search.weight:.3g}.")
    if "ssim" in metrics:
        lines.append(
            f"Relative error {metrics['relative_l2_error']:.3f}, SSIM {metrics['ssim']:.3f}."
        )
    console.say(f"{' '.join(lines)}\nThe results are in {folder}. Open {folder / 'report.html'}")
