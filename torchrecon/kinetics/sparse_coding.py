"""Sparse, non-negative codes of many curves over one dictionary, drawn together by cluster."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import inv_ex

from torchrecon.operators.tunable import Scalar

# ADMM's penalty for each atom. Much less makes the codes overshoot a target that moves.
_STIFFNESS = 0.006


@dataclass(frozen=True, eq=False, kw_only=True)
class Codes:
    """Coefficients, `(atoms, curves)`, and the scaled multiplier that ADMM carries with them."""

    coefficients: Tensor
    multiplier: Tensor


def refine_codes(
    codes: Codes,
    atoms: Tensor,
    curves: Tensor,
    sparsity: Scalar,
    iterations: int,
    cohesion: Scalar = 0.0,
    labels: Tensor | None = None,
    clusters: int = 0,
) -> Codes:
    """Take ADMM steps towards the `c >= 0` that minimises

        |curves - atoms c|^2 / 2 + sparsity |c|_1 + cohesion |c - cluster_mean(c)|^2 / 2.

    `atoms` is `(frames, atoms)` with columns of norm 1, and `curves` is `(frames, curves)`. The
    atoms are nearly parallel, so gradient steps would crawl. ADMM inverts their Gram matrix, once
    for the clusters' means and once for the departures from them. `labels` are below `clusters`.
    """
    identity = torch.eye(atoms.shape[1], dtype=atoms.dtype, device=atoms.device)
    stiffness = _STIFFNESS * len(identity)
    gram = atoms.T @ atoms + stiffness * identity
    # Both are positive definite, and a check of that would make the host wait for a GPU.
    for_means, for_departures = (inv_ex(each)[0] for each in (gram, gram + cohesion * identity))
    projected = atoms.T @ curves - sparsity
    coefficients, multiplier = codes.coefficients, codes.multiplier
    for _ in range(iterations):
        drive = projected.add(coefficients - multiplier, alpha=stiffness)
        free = torch.addmm(multiplier, for_departures, drive)
        if labels is not None:
            shifts = (for_means - for_departures) @ cluster_means(drive, labels, clusters)
            free = shifts.index_select(1, labels).add_(free)
        coefficients, multiplier = free.clamp_min(0), free.clamp_max(0)
    return Codes(coefficients=coefficients, multiplier=multiplier)


def cluster_means(values: Tensor, labels: Tensor, clusters: int) -> Tensor:
    """Return the mean of the columns of `values` in each cluster, `(rows, clusters)`."""
    sizes = values.new_zeros(clusters).index_add(0, labels, values.new_ones(len(labels)))
    sums = values.new_zeros(len(values), clusters).index_add(1, labels, values)
    return sums / sizes.clamp_min(1)
