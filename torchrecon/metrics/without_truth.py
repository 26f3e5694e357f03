"""Figures that need no truth: a scan's own counts, split at random, take its place."""

from collections.abc import Callable, Iterator, Mapping

import torch
from torch import Tensor, nn

from torchrecon.errors import InputError, check_count
from torchrecon.kernels.modes import evaluating
from torchrecon.metrics.regions import region_curves
from torchrecon.physics import Study
from torchrecon.physics.conversion import as_labels
from torchrecon.physics.thinning import held_out_deviance, split_counts
from torchrecon.solvers.result import Comparison, Result, Uncertainty

Method = Callable[[Study], Result | Tensor]

RESAMPLES = 50
_SHOWN_SHARE = 0.8
# A nonlinear method acts otherwise at another count level, so a resample keeps nearly all counts.
_RESAMPLED_SHARE = 0.9
# They give the error of a difference to 13%.
_HALVINGS = 32


@torch.no_grad()
def compare_methods(study: Study, methods: Mapping[str, Method], *, seed: int = 0) -> Comparison:
    """Rank methods by how well their images predict counts that they were not shown.

    Each reconstructs the same 80% of the counts, and is scored by the negative Poisson
    log-likelihood of the rest. The error of a difference is that from the noise of those held-out
    counts: the standard deviation of twice the difference over random halves of them.

    Args:
        study: A scan of raw counts, of any kind. Its truth is not passed on.
        methods: By name, each a solver, a network, or any function from a study to its image.
        seed: Of the splits.
    """
    if not isinstance(methods, Mapping) or len(methods) < 2:
        raise InputError("Give two or more methods by name, as in {'mine': solver, 'osem': other}.")
    check_raw_counts(study, "A comparison")
    generator = torch.Generator().manual_seed(check_count("seed", seed, 0))
    shown, held_out = split_counts(study, _SHOWN_SHARE, generator)
    images = [_image_of(name, method, shown) for name, method in methods.items()]
    del shown

    def scores_on(counts: Study) -> Tensor:
        return torch.stack([held_out_deviance(image, counts) for image in images])

    scores, order = scores_on(held_out).sort(stable=True)
    halves = _thinned(held_out, 0.5, _HALVINGS, generator)
    of_halves = torch.stack([scores_on(half)[order] for half in halves])
    errors = (2 * (of_halves - of_halves[:, :1])).std(0)
    names = tuple(str(list(methods)[index]) for index in order)
    excess = tuple((scores - scores[0]).tolist())
    return Comparison(names, excess, tuple(errors.tolist()), _SHOWN_SHARE)


@torch.no_grad()
def estimate_uncertainty(
    study: Study,
    method: Method,
    resamples: int = RESAMPLES,
    *,
    labels: Tensor | None = None,
    seed: int = 0,
) -> Uncertainty:
    """Return the standard deviation that repeats of a scan would give each voxel and region mean.

    Each resample keeps every count with probability `p = 0.9`, and is reconstructed. Scaled by
    `1 / p`, a bin of `y` counts then varies by `y (1 - p) / p` where repeats would vary by `y`. So
    the images' variance is multiplied by `p / (1 - p)`: this is the delete-d jackknife.

    Args:
        study: A scan of raw counts, of any kind. Its truth is not passed on.
        method: A solver, a network, or any function from a study to its image.
        resamples: Each value is itself uncertain by `1 / sqrt(2 (resamples - 1))` of its size.
        labels: The regions; by default the study's.
        seed: Of the resampling.
    """
    check_count("resamples", resamples, 2)
    check_raw_counts(study, "An uncertainty")
    labels = study.labels if labels is None else as_labels("labels", labels, study.data.like)
    if labels is not None and labels.shape != study.grid_shape:
        raise InputError(f"labels is {tuple(labels.shape)}, but the grid is {study.grid_shape}.")
    generator = torch.Generator().manual_seed(check_count("seed", seed, 0))
    mean = squares = study.data.like.new_zeros(())
    curves = []
    for count, resample in enumerate(_thinned(study, _RESAMPLED_SHARE, resamples, generator), 1):
        image = _image_of("The method", method, resample)
        # Welford's sums, so that only two series are held.
        change = image - mean
        mean = mean + change / count
        squares = squares + change * (image - mean)
        curves.append({} if labels is None else region_curves(image, labels))
    gain = (_RESAMPLED_SHARE / (1 - _RESAMPLED_SHARE)) ** 0.5
    regions = {k: gain * torch.stack([each[k] for each in curves]).std(0) for k in curves[0]}
    return Uncertainty(gain * (squares.clamp_min(0) / (resamples - 1)).sqrt(), regions, resamples)


def check_raw_counts(study: Study, purpose: str) -> None:
    """Refuse a scan whose counts cannot be split."""
    if not isinstance(study, Study):
        raise InputError(f"{purpose} takes a Study, not a {type(study).__name__}. Use load.")
    if not study.data.can_split:
        raise InputError(
            f"{purpose} needs counts that can be split, but these data are corrected, fractional "
            "or negative. Give the raw prompts as counts, with factors and background."
        )


def _thinned(study: Study, share: float, count: int, generator: torch.Generator) -> Iterator[Study]:
    return (split_counts(study, share, generator)[0] for _ in range(count))


def _image_of(name: str, method: Method, study: Study) -> Tensor:
    if not callable(method):
        raise InputError(f"{name} must be a solver, a network or a function, not {method!r}.")
    with evaluating(method if isinstance(method, nn.Module) else nn.Module()):
        made = method(study)
    image = made.image if isinstance(made, Result) else made
    # A static method makes one frame of a dynamic SPECT scan.
    frames = {len(study.frame_start)} | ({1} if study.modality == "spect" else set())
    if not isinstance(image, Tensor) or image.shape not in [(n, *study.grid_shape) for n in frames]:
        shape = len(study.frame_start), *study.grid_shape
        raise InputError(f"{name} must return a Result, or a tensor of shape {shape}.")
    if not image.isfinite().all():
        raise InputError(f"{name} gave NaN or infinite values.")
    return image.detach().to(study.data.like)
