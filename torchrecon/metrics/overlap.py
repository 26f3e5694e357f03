"""Agreement of a segmentation with the true one."""

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from torchrecon.metrics.inputs import as_mask, check_same_shape, voxels
from torchrecon.physics.conversion import as_labels


def dice(mask: Tensor, truth: Tensor) -> Tensor:
    """Return `2 |mask and truth| / (|mask| + |truth|)`; 1 if both masks are empty."""
    mask = as_mask("mask", mask)
    truth = as_mask("truth", truth, mask)
    check_same_shape(mask, truth)
    size = mask.sum() + truth.sum()
    return torch.where(size > 0, 2 * (mask & truth).sum() / size, 1)


def match_labels(labels: Tensor, truth: Tensor) -> Tensor:
    """Return `labels` renumbered, one to one, to agree with `truth` in the most voxels.

    0 is a label like any other. Labels left without a partner get numbers above those of `truth`.
    """
    labels, truth = _label_pair(labels, truth)
    found, found_index = labels.unique(return_inverse=True)
    true, true_index = truth.unique(return_inverse=True)
    pairs = (found_index * len(true) + true_index).flatten()
    overlap = pairs.bincount(minlength=len(found) * len(true)).view(len(found), -1)
    rows, cols = linear_sum_assignment(overlap.cpu().numpy(), maximize=True)
    renumbered = true.max() + 1 + torch.arange(len(found), device=labels.device)
    renumbered[rows] = true[cols]
    return renumbered[found_index]


def label_error(labels: Tensor, truth: Tensor, mask: Tensor | None = None) -> Tensor:
    """Return the share of voxels that `match_labels` leaves wrong: Cui's error rate, 0 to 1."""
    labels, truth = _label_pair(labels, truth)
    if mask is not None:
        labels, truth = voxels(labels, mask), voxels(truth, mask)
    return (match_labels(labels, truth) != truth).float().mean()


def _label_pair(labels: Tensor, truth: Tensor) -> tuple[Tensor, Tensor]:
    labels = as_labels("labels", labels)
    truth = as_labels("truth", truth, labels)
    check_same_shape(labels, truth)
    return labels, truth
