"""How alike the frames are in some poses, and how well that tells the poses.

Frames of a still head are mixtures of a few images, whatever the tracer does, so each can be
predicted from the others. The poses minimise `log det C / 2`, where `C` holds the correlations of
the frames: it is low where those predictions are good. No frame serves as a template, and a noisy
one has little say.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchrecon.corrections.motion.head import Edges
from torchrecon.physics.likelihood import safe_ratio

# A weak pull towards the mean pose, for a movement of one spread. It holds frames without signal.
_PULL = 1e-3
_MOST_STEPS = 40
# In FWHMs: the noise of blocks of this width is about independent.
_BLOCK = 2.5
# What rounding leaves of the edges of an empty frame.
_FAINT = 1e-3


@dataclass(frozen=True)
class Likeness:
    """The objective at one scale. `ridge` is added to the diagonal of `C`.

    A large one asks that all frames look alike, which draws them together from afar.
    """

    edges: Edges
    ridge: float

    def __call__(self, poses: Tensor) -> Tensor:
        """Return the objective of `(frames, 6)` poses."""
        head = self.edges.head
        pull = _PULL * (poses * head.lever / head.spread).square().sum()
        return (self._correlations(unit_rows(self.edges(poses))).logdet() + pull) / 2

    def best(self, poses: Tensor, groups: Tensor | None = None) -> Tensor:
        """Return the minimum near `poses`, by L-BFGS. The frames of a group move together."""
        from scipy.optimize import minimize  # slow to import

        groups = torch.arange(len(poses)) if groups is None else groups
        head, inverse = self.edges.head, self._correlations(unit_rows(self.edges(poses))).inverse()
        # What the others predict of a frame is its stiffness, and a turn shows less than a shift.
        stiffness = groups.bincount((inverse.diag() - 1).clamp_min(0.02))[:, None]
        units = self.edges.fwhm / stiffness.sqrt() / head.lever * torch.tensor([1, 1, 1, 2, 2, 2])
        units *= free_numbers(self.edges)

        def moved(steps: Tensor) -> Tensor:
            shifts = steps.view(-1, 6) * units
            return poses + (shifts - (stiffness * shifts).sum(0) / stiffness.sum())[groups]

        def value_and_slope(numbers: object) -> tuple[float, object]:
            steps = torch.tensor(numbers, requires_grad=True)
            with torch.enable_grad():
                value = self(moved(steps))
            return value.item(), torch.autograd.grad(value, steps)[0].numpy()

        options = {"maxiter": _MOST_STEPS, "maxfun": 2 * _MOST_STEPS, "gtol": 5e-4, "ftol": 1e-9}
        start = torch.zeros_like(units).flatten().numpy()
        found = minimize(value_and_slope, start, jac=True, method="L-BFGS-B", options=options)
        return moved(torch.from_numpy(found.x))

    def with_neighbours(self, poses: Tensor) -> Tensor:
        """Give each frame the pose of the next or the last, where that is better than its own."""
        poses, frames = poses.clone(), len(poses)
        values = unit_rows(self.edges(poses))
        pairs = [(k + 1, k) for k in range(frames - 1)]
        for frame, other in [*pairs, *(pair[::-1] for pair in pairs[::-1])]:
            tried = values.clone()
            tried[frame] = unit_rows(
                self.edges.of_frames(torch.tensor([frame]))(poses[other, None])
            )
            if self._correlations(tried).logdet() < self._correlations(values).logdet():
                values, poses[frame] = tried, poses[other]
        return poses

    def resemblance(self, poses: Tensor) -> Tensor:
        """Return by how many standard errors each frame resembles what the others predict."""
        values = unit_rows(self.edges(poses))
        predicted = self._prediction(values).float() @ values
        noise = self._by_block((values - predicted) * predicted).norm(dim=-1)
        return safe_ratio((values * predicted).sum(1), noise)

    def influences(self, poses: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far each block of the head pulls the best poses, `(blocks, frames, 6)`.

        Their outer products sum to the covariance of the poses. So it holds the noise, and also
        what a change of contrast could pass off as motion. Also return each frame's stiffness.
        """
        values, slopes = self._slopes(poses)
        frames, inverse = len(poses), self._correlations(values).inverse()
        residuals, flat = inverse.float() @ values, slopes.flatten(0, 1)
        shared, left = (flat @ values.T).double(), (flat @ residuals.T).double().view(frames, 6, -1)
        crossed = ((flat @ flat.T).double() - shared @ inverse @ shared.T).view(
            frames, 6, frames, 6
        )
        hessian = inverse[:, None, :, None] * crossed - torch.einsum("fag,gbf->fagb", left, left)
        # To move all frames together changes nothing. That gives each frame's own curvature from
        # its products with the others, in which its noise is not squared.
        own = torch.arange(frames)
        hessian[own, :, own] = 0
        hessian[own, :, own] = -hessian.sum(2)
        predicted = torch.tensordot(self._prediction(values).float(), slopes, 1)
        scores = self._by_block(predicted * residuals[:, None]).flatten(0, 1).double()
        lever, free = self.edges.head.lever.repeat(frames), free_numbers(self.edges).repeat(frames)
        matrix = hessian.view(6 * frames, -1) * (free / lever).outer(free / lever)
        stiffness = matrix.diag().view(frames, 6).sum(1).clamp_min(1e-12)
        # The mean pose is held, as it is in `best`.
        mean = torch.kron((stiffness / stiffness.sum())[None], torch.eye(6).double())
        sizes, axes = torch.linalg.eigh((matrix + matrix.T) / 2 + stiffness.sum() * mean.T @ mean)
        sizes = sizes.abs() + _PULL / self.edges.head.spread**2
        pulls = (axes / sizes) @ (axes.T @ (scores * (free / lever)[:, None]))
        pulls = (pulls / lever[:, None]).T.reshape(-1, frames, 6)
        return pulls - pulls.mean(0), stiffness

    def _slopes(self, poses: Tensor) -> tuple[Tensor, Tensor]:
        """Return the values, and their derivatives `(frames, 6, points)` by the pose."""
        points = self.edges.points
        nudges = torch.zeros(len(poses), *points.shape, requires_grad=True)
        with torch.enable_grad():
            values = self.edges(poses, nudges)
            (shifts,) = torch.autograd.grad(values.sum(), nudges)
        arms = (points - self.edges.head.centre.float()).expand_as(shifts)
        slopes = torch.cat([shifts, torch.linalg.cross(arms, shifts).deg2rad()], 2).mT
        sizes = values.detach().norm(dim=1)
        return unit_rows(values.detach()), safe_ratio(
            slopes, sizes[:, None, None], _FAINT
        ).contiguous()

    def _correlations(self, values: Tensor) -> Tensor:
        products = (values @ values.T).double()
        return products + (1 + self.ridge - products.diag()).diag()

    def _prediction(self, values: Tensor) -> Tensor:
        """Return the matrix that predicts each frame from the others, by least squares."""
        inverse = self._correlations(values).inverse()
        return torch.eye(len(values)) - inverse / inverse.diag()[:, None]

    def _by_block(self, values: Tensor) -> Tensor:
        cells = (self.edges.points / (_BLOCK * self.edges.fwhm)).floor()
        blocks, block = cells.unique(dim=0, return_inverse=True)
        return values.new_zeros(*values.shape[:-1], len(blocks)).index_add_(-1, block, values)


def free_numbers(edges: Edges) -> Tensor:
    """Return 1 for each of the six numbers of a pose that can be told, and else 0."""
    return torch.tensor([1, 1, 0, 0, 0, 1] if edges.head.is_flat else [1] * 6).double()


def unit_rows(values: Tensor) -> Tensor:
    """Return each row at a length of 1, or 0 if it is empty."""
    return safe_ratio(values, values.norm(dim=1, keepdim=True), _FAINT)
