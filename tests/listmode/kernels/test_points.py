"""The weights of sources that lie anywhere."""

import numpy as np
import pytest

from conetomo.listmode.kernels import points
from conetomo.model.grid import Grid
from support import difference, plain_matrix


def cones_of(count, terms=1, components=1, is_plain=True):
    random = np.random.default_rng(0)
    cones = np.zeros((count, terms, points.MIXTURE + components))
    axes = random.normal(size=(count, terms, 3))
    axes /= np.linalg.norm(axes, axis=-1, keepdims=True)
    across = np.cross(axes, [0.3, 0.5, 0.8])
    cones[..., :3], cones[..., 3:6] = random.normal([0, 0, -100], 20, axes.shape), axes
    cones[..., 6:9] = across / np.linalg.norm(across, axis=-1, keepdims=True)
    cones[..., points.ANGLE] = random.uniform(0.3, 2.5, (count, terms))
    cones[..., points.ENERGY], cones[..., points.SERIES], cones[..., points.MIXTURE - 1] = (
        500,
        1,
        -1,
    )
    cones[..., points.MIXTURE :] = 1 if is_plain else random.random((count, terms, components))
    if not is_plain:
        cones[..., points.SKEW : points.HORIZON] += random.normal(0, 0.1, (count, terms, 6))
    return cones


@pytest.mark.parametrize("k", [0, 2])
def test_a_source_as_large_as_a_voxel_has_that_voxel_s_column(k):
    cones, grid = cones_of(300), Grid((5, 4, 3), (10, -30, 0), (20, -22, 6))
    rows = cones[:, 0][:, [0, 1, 2, 3, 4, 5, points.ANGLE, points.ENERGY]]
    places = np.stack(np.meshgrid(*grid.centers()[::-1], indexing="ij")[::-1], -1).reshape(-1, 3)
    sources = np.column_stack([places, np.full(60, 0.918 * 4 / 6)])
    found = points.elements(
        cones, sources, np.zeros(60, int), 1, np.array([0, 1, k - 2, 1, 90, 0.04])
    )
    assert difference(found, plain_matrix(rows, grid, 0.04, k, True, 90)[0]) < 0.01


@pytest.mark.parametrize("is_far", [0, 1])
def test_the_gradient_against_differences(is_far):
    cones, model = (
        cones_of(400, 4, 2, False),
        np.array([is_far, 1, -2 + 2 * is_far, 1, 90, 0.05, 0.15]),
    )
    sources = np.array([[10, -20, 30, 25, 2, 0.5], [-40, 5, 0, 100, -1, 3.0]])
    if is_far:
        sources[:, :4] /= np.linalg.norm(sources[:, :3], axis=1, keepdims=True) ** [1, 1, 1, 2]
    fixed = (
        cones,
        np.zeros(400, int),
        np.ones((400, 1)),
        np.arange(400)[:, None] % 2,
        np.array([0.5, 2.0]),
    )

    def sums(sources):
        sources = sources.copy()
        sources[:, :3] /= np.linalg.norm(sources[:, :3], axis=1, keepdims=True) ** is_far
        return points.log_sums(*fixed, sources, np.tile([1.0, 0, 0, 0], (2, 2, 1, 1)), model)

    _, gradient, products = sums(sources)
    steps = 1e-7 * np.eye(12).reshape(12, 2, 6)
    slopes = np.array([np.log(sums(sources + h)[0] / sums(sources - h)[0]) / 2e-7 for h in steps])
    assert gradient[2:] == pytest.approx(slopes.sum(axis=1), rel=1e-3, abs=1e-4)
    assert products[2:, 2:] == pytest.approx(slopes @ slopes.T, rel=1e-3, abs=1e-4)
