"""Direct estimation of kinetics with segmentation (SDES), after Cui et al."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchrecon.errors import check_choice, check_count, check_flag, check_positive
from torchrecon.kernels.modes import build_constant
from torchrecon.kinetics.sparse_coding import cluster_means
from torchrecon.operators.tunable import Scalar
from torchrecon.physics.likelihood import safe_ratio
from torchrecon.physics.models.scales import level
from torchrecon.physics.study import Study
from torchrecon.segmentation import dirichlet_process, spectral
from torchrecon.solvers.kinetic.de import DE, KineticState
from torchrecon.solvers.kinetic.terms import ScanDictionary
from torchrecon.solvers.penalised.base import Weight

# What a weight of 1 stands for, with images in units of their noise.
_COHESION = 3.0
_CLUSTER_EVERY = 10
# Clusters are found from a sample, in which the air of a volume would crowd out a lesion. So only
# about this many voxels are kept of those below this share of the typical activity.
_AIR_VOXELS, _AIR = 2**15, 0.05


class SDES(DE):
    """`DE` plus `cohesion |c - mean of c in its cluster|^2 / 2`. It finds the clusters as it goes.

    Every tenth iteration the voxels are clustered afresh, by the curves that their coefficients
    stand for. Label 0 is the cluster with the least activity.

    Args, beside those of `DE`:
        cohesion: How strongly coefficients are drawn to their cluster's mean.
        clustering: `dirichlet`, which chooses the number of clusters, or `spectral`.
        clusters: Air included: their number for `spectral`, and the most for `dirichlet`.
            By default 5 and 16.
        cluster_penalty: The price of a cluster: see `segmentation.dirichlet_process`.
        seed: Of the clustering.
        cluster_until: The last iteration in which it may cluster. From then on the objective is
            convex, and the run converges. None never stops clustering.
        lift_faint: Cluster curves below the typical activity by its square root. Their noise is
            lower, so smaller differences tell them apart.
    """

    learnable: ClassVar[Mapping[str, str]] = {**DE.learnable, "cohesion": "weights"}
    first_released: ClassVar[Mapping[str, Any]] = {
        **DE.first_released,
        "cluster_until": None,
        "lift_faint": False,
    }

    def __init__(
        self,
        weight: Weight = 1.0,
        iterations: int = 150,
        *,
        coupling: float = 1.0,
        sparsity: float = 1.0,
        size: int = 16,
        slowest: float | None = None,
        fastest: float = 1.0,
        tolerance: float = 1e-4,
        cohesion: float = 1.0,
        clustering: str = "dirichlet",
        clusters: int | None = None,
        cluster_penalty: float = 0.002,
        seed: int = 0,
        coupling_step: str = "dual",
        cluster_until: int | None = 40,
        lift_faint: bool = True,
        reference: int | Sequence[int] | None = None,
        k2prime: float | None = None,
    ) -> None:
        super().__init__(
            weight,
            iterations,
            coupling=coupling,
            sparsity=sparsity,
            size=size,
            slowest=slowest,
            fastest=fastest,
            tolerance=tolerance,
            coupling_step=coupling_step,
            reference=reference,
            k2prime=k2prime,
        )
        self.cohesion: Scalar = check_positive("cohesion", cohesion, or_zero=True)
        self.clustering = check_choice("clustering", clustering, ("dirichlet", "spectral"))
        usual = 5 if clustering == "spectral" else 16
        self.clusters = usual if clusters is None else check_count("clusters", clusters)
        self.cluster_penalty = check_positive("cluster_penalty", cluster_penalty)
        self.seed = check_count("seed", seed, 0)
        self.cluster_until = (
            None if cluster_until is None else check_count("cluster_until", cluster_until, 0)
        )
        self.lift_faint = check_flag("lift_faint", lift_faint)

    def objective(self, state: KineticState, study: Study) -> Tensor:
        coefficients, labels = state.codes.coefficients, state.labels
        assert labels is not None
        means = cluster_means(coefficients, labels, self.clusters)
        scatter = (coefficients - means[:, labels]).square().sum()
        return super().objective(state, study) + _COHESION * self.cohesion * scatter / 2

    def _coded(
        self, state: KineticState, dictionary: ScanDictionary, steps: int, cohesion: Scalar = 0.0
    ) -> KineticState:
        state = super()._coded(state, dictionary, steps, _COHESION * self.cohesion)
        settled = self.cluster_until is not None and state.iteration > self.cluster_until
        if settled or state.iteration % _CLUSTER_EVERY:
            return state
        curves = dictionary.atoms @ state.codes.coefficients
        return replace(state, labels=build_constant(lambda: self._cluster(curves)))

    def _cluster(self, curves: Tensor) -> Tensor:
        if not self.lift_faint:
            return self._labels(curves)
        lengths = curves.norm(dim=0, keepdim=True)
        shares = (lengths / level(lengths))[0]
        kept = shares > _AIR
        kept[:: 1 + len(kept) // _AIR_VOXELS] = True
        labels = torch.zeros_like(kept, dtype=torch.long)
        labels[kept] = self._labels(safe_ratio(curves[:, kept], shares[kept].clamp_max(1).sqrt()))
        return labels

    def _labels(self, curves: Tensor) -> Tensor:
        if self.clustering == "spectral":
            return spectral(curves, self.clusters, seed=self.seed)
        return dirichlet_process(curves, self.cluster_penalty, most=self.clusters, seed=self.seed)
