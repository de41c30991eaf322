import numpy as np
import pytest

from conetomo.model.grid import Grid
from conetomo.sampled.kernels import reference
from conetomo.sampled.kernels.backproject import Batch, backproject
from support import difference

GRIDS = {
    "2D": Grid.of((37, 50), [(-0.9, 0.7), (-0.5, 1.1)], 2),
    "3D": Grid.of((21, 18, 15), [(-0.9, 0.7), (-0.5, 1.1), (-1, 0)], 3),
    "a small block far out": Grid.of((9, 8, 7), (0.5, 0.6), 3),
    "a slice": Grid.of((30, 1, 25), [(-1, 1), (0.2, 0.3), (-1, 1)], 3),
    "one voxel": Grid.of(1, (0.1, 0.2), 3),
    "coarse, and wider than the profiles": Grid.of((12, 9), (-3, 4), 2),
}


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_fast_backprojection_matches_the_plain_one(grid):
    random = np.random.default_rng(0)
    axes = random.normal(size=(60, grid.ndim))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    weights = random.uniform(0.5, 1.5, 60)
    frequency, phase = random.uniform(0, 110, (2, 60, 1))

    def profiles(step):
        s = np.arange(-1.5, 1.5, step)
        return (np.exp(-0.5 * ((s - 0.1) / 0.3) ** 2) * np.cos(frequency * s + phase)).astype("f4")

    halves = (slice(25), slice(25, None))
    batches = (Batch(profiles(0.02)[some], axes[some], weights[some], -1.5) for some in halves)
    fast = backproject(batches, 0.02, 125.0, grid)
    plain = reference.backproject(profiles(1e-4), axes, weights, -1.5, 1e-4, grid)
    assert difference(fast, plain) < 2e-3


def test_plain_backprojection_of_parabolas():
    grid = GRIDS["2D"]
    s = np.linspace(-2, 2, 4001)
    image = reference.backproject(
        np.stack([s**2, s]), np.eye(2), np.array([2.0, 3.0]), -2, 1e-3, grid
    )
    x, y = grid.centers()
    np.testing.assert_allclose(image, 2 * x**2 + 3 * y[:, None], atol=1e-6)
