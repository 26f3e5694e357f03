import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from tests.moving import NOD, ROLL, STILL
from tests.scans import tiny_study
from tests.support import randn, relative_error
from torchrecon import InputError
from torchrecon.geometry import Motion
from torchrecon.geometry.rigid import as_matrices, as_poses
from torchrecon.operators import RigidWarp
from torchrecon.simulation.grid import Grid


@pytest.mark.parametrize(
    ("pose", "moved"),
    [
        ((10, 20, 30, 0, 0, 0), (11, 22, 33)),
        ((0, 0, 0, 90, 0, 0), (1, -3, 2)),
        ((0, 0, 0, 0, 90, 0), (3, 2, -1)),
        ((0, 0, 0, 0, 0, 90), (-2, 1, 3)),
        ((10, 0, 0, 90, 0, 90), (13, 1, 2)),
    ],
)
def test_a_pose_turns_about_x_then_y_then_z_and_then_shifts(pose, moved):
    point = Motion([0], [pose]).matrices[0] @ torch.tensor([1.0, 2, 3, 1]).double()
    assert point[:3].tolist() == pytest.approx(moved)


def test_matrices_give_their_poses_back():
    matrices = as_matrices(torch.cat([70 * randn(20, 6), torch.tensor([[1, 2, 3, 20, 90, 50]])]))
    torch.testing.assert_close(as_matrices(as_poses(matrices)), matrices)


def test_a_warp_moves_an_analytic_object_on_an_uneven_grid_off_the_centre():
    offset, size = np.array([9.0, -6, 4]), (2.0, 1.5, 1.0)

    def blobs(shape, pose):
        points = np.stack(Grid(shape, size).coordinates()[::-1], -1) + offset - pose[:3]
        points = points @ Rotation.from_euler("xyz", pose[3:], degrees=True).as_matrix()
        centres = (1, -12, 0), (19, -2, 7)
        bumps = (k * np.exp(-((points - c) ** 2).sum(-1) / 60) for k, c in enumerate(centres, 1))
        return torch.from_numpy(sum(bumps))

    shape, onto = (24, 32, 56), (30, 40, 60)
    warp = RigidWarp(shape, size, [NOD, ROLL], [0.25, 0.75], offset=offset, onto=onto)
    expected = 0.25 * blobs(onto, NOD) + 0.75 * blobs(onto, ROLL)
    assert relative_error(warp(blobs(shape, STILL)), expected) < 0.03


def test_a_frame_has_each_pose_for_as_long_as_it_held():
    # The frames run from 0 to 1, 3 and 6 s.
    shifts = [[x, 0, 0, 0, 0, 0] for x in (0, 2, -4)]
    stays = tiny_study().replace(motion=Motion([0.5, 1.0, 5.0], shifts)).parts.stays
    assert (stays.shares @ stays.poses[:, 0]).tolist() == pytest.approx([0, 2, 0], abs=1e-9)
    assert (stays.shares @ stays.poses[:, 0] ** 2).tolist() == pytest.approx([0, 4, 8])


def test_decay_favours_the_earlier_pose():
    motion = Motion([0, 2.0], [STILL, [3, 0, 0, 0, 0, 0]])
    stays = tiny_study().replace(motion=motion, half_life=1.0).parts.stays
    assert float(stays.shares[1] @ stays.poses[:, 0]) == pytest.approx(1)


def test_a_trackers_many_samples_become_few_poses():
    time = torch.linspace(0, 6, 5000).double()
    poses = 0.02 * randn(5000, 6) * torch.tensor([1, 1, 0, 0, 0, 1])
    poses[:, 1] += time
    stays = tiny_study().replace(motion=Motion(time, poses)).parts.stays
    assert 4 < len(stays.poses) < 12
    assert (stays.shares @ stays.poses[:, 1]).tolist() == pytest.approx([0.5, 2, 4.5], abs=0.2)


def test_motion_can_count_from_another_pose():
    motion = Motion([0, 10], [NOD, ROLL])
    other = motion.relative_to(10, 5)
    assert not other.poses[1].any()
    torch.testing.assert_close(other.matrices[0] @ motion.matrices[1], motion.matrices[0])


@pytest.mark.parametrize(
    ("motion", "message"),
    [
        (lambda: Motion([0, 0], [STILL] * 2), "must ascend, but 0 s follows 0 s"),
        (lambda: Motion([0], [[1, 2, 3]]), r"shape \(1, 6\)"),
        (lambda: Motion([0], [[np.nan] * 6]), "finite"),
        (lambda: Motion([36000, 36001], [STILL] * 2), "on the clock of the frames"),
        (lambda: Motion([0], [NOD]), "only within its plane"),
        (lambda: np.zeros((3, 6)), "must be a table of poses"),
    ],
)
def test_motion_that_cannot_be_is_refused(motion, message):
    with pytest.raises(InputError, match=message):
        tiny_study().replace(motion=motion())


@pytest.mark.parametrize(
    ("time", "shift", "message"),
    [
        ([0, 0.1], 0, "given from 0 to 0.1 s, and the frames run from 0 to 6 s"),
        ([0, 6000], 0, "given from 0 to 6000 s"),
        ([*np.arange(0, 1, 0.01), 6], 0, "no sample for 5.01 s after 0.99 s"),
        ([0, 6], 120, "count from the one in which the attenuation map was taken"),
    ],
)
def test_a_doubtful_table_gets_a_notice(time, shift, message):
    motion = Motion(time, [[shift, 0, 0, 0, 0, 0]] * len(time))
    assert any(message in notice for notice in tiny_study().replace(motion=motion).notices)
