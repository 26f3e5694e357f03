"""Rigid poses, as six numbers and as matrices.

A pose is `(x, y, z)` in mm and then the turns about x, y and z in degrees. It takes a point `p` to
`Rz Ry Rx p + (x, y, z)`. A positive turn about x takes y towards z, one about y takes z towards x,
and one about z takes x towards y.
"""

import torch
from torch import Tensor


def as_matrices(poses: Tensor) -> Tensor:
    """Turn `(..., 6)` poses into `(..., 4, 4)` matrices. It is differentiable."""
    x, y, z = poses[..., :3].unbind(-1)
    turns = poses[..., 3:].deg2rad()
    (cx, cy, cz), (sx, sy, sz) = turns.cos().unbind(-1), turns.sin().unbind(-1)
    zero = torch.zeros_like(x)
    entries = [
        *(cz * cy, cz * sy * sx - sz * cx, cz * sy * cx + sz * sx, x),
        *(sz * cy, sz * sy * sx + cz * cx, sz * sy * cx - cz * sx, y),
        *(-sy, cy * sx, cy * cx, z),
        *(zero, zero, zero, zero + 1),
    ]
    return torch.stack(entries, -1).unflatten(-1, (4, 4))


def as_poses(matrices: Tensor) -> Tensor:
    """Undo `as_matrices`."""
    m = matrices
    level = torch.hypot(m[..., 0, 0], m[..., 1, 0])
    # At a right angle about y, the other two turns are about one axis.
    is_upright = level < 1e-9
    about_x = torch.where(
        is_upright, (-m[..., 1, 2]).atan2(m[..., 1, 1]), m[..., 2, 1].atan2(m[..., 2, 2])
    )
    about_z = m[..., 1, 0].atan2(m[..., 0, 0]) * ~is_upright
    turns = torch.stack([about_x, (-m[..., 2, 0]).atan2(level), about_z], -1)
    return torch.cat([m[..., :3, 3], turns.rad2deg()], -1) + 0.0  # -0.0 becomes 0.0


def moved_points(matrices: Tensor, points: Tensor) -> Tensor:
    """Return `(..., points, 3)` as `(..., 4, 4)` matrices move them."""
    return points @ matrices[..., :3, :3].mT + matrices[..., None, :3, 3]


def nearest_rigid(matrices: Tensor) -> Tensor:
    """Return the rigid matrices nearest to others, such as means of rigid ones."""
    left, _, right = torch.linalg.svd(matrices[..., :3, :3])
    left[..., 2] *= torch.linalg.det(left @ right)[..., None]
    rigid = matrices.clone()
    rigid[..., :3, :3] = left @ right
    return rigid
