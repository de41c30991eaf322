"""The projector for vertices within the grid, against the formula at every voxel."""

from dataclasses import replace

import numpy as np
import pytest

from conetomo.listmode.kernels.pyramid import Pyramid
from conetomo.model.grid import Grid
from support import difference, plain_matrix

GRID = Grid((36, 24, 10), (100, -300, 20), (460, -60, 170))


def events_in(grid, count=150):
    random = np.random.default_rng(0)
    axes = random.normal(size=(count, 3))
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    vertices = grid.lower + random.uniform(-0.2, 1.2, (count, 3)) * grid.extent
    return np.column_stack([vertices, axes, random.uniform(0.1, 2.8, count), np.full(count, 500)])


def blob(grid):
    x, y, z = grid.centers()
    squares = (x - 380) ** 2 + (y[:, None] + 120) ** 2 + (z[:, None, None] - 50) ** 2
    return np.exp(-squares / (2 * 30**2)) + 0.02


@pytest.mark.parametrize(("k", "sigma"), [(0, 0.0), (0, 0.05), (0, 0.2), (2, 0.1), (3, 0.05)])
def test_against_the_formula(k, sigma):
    events, image = events_in(GRID), blob(GRID)
    expected = plain_matrix(events, GRID, sigma, k, True, 200)[0] @ image.ravel()
    found = Pyramid(GRID, sigma, k, True, 200).forward(events, image)
    is_met = expected > 0.2 * np.median(expected)
    assert np.median(found[is_met] / expected[is_met]) == pytest.approx(1, abs=0.02)
    assert np.quantile(np.abs(found[is_met] / expected[is_met] - 1), 0.9) < max(0.1, 0.65 * sigma)


def test_the_adjoint_and_the_ratios():
    events, image, projector = events_in(GRID), blob(GRID), Pyramid(GRID, 0.05, 0, True, 200)
    values, weights = projector.forward(events, image), np.random.default_rng(1).normal(size=150)
    assert (projector.back(events, weights) * image).sum() == pytest.approx(
        weights @ values, rel=1e-4
    )
    both = projector.ratios(events, image, 1.0)
    assert both[0] == pytest.approx(values + 1)
    assert difference(both[1], projector.back(events, 1 / (values + 1))) < 1e-5


def test_blocks_add_up():
    events, image, whole = events_in(GRID), blob(GRID), Pyramid(GRID, 0.05, 2, True, 200)
    parts = [
        replace(whole, grid=GRID.part([(0, 10), (0, 24), span])) for span in ((0, 27), (27, 36))
    ]
    found = parts[0].forward(events, image[..., :27]) + parts[1].forward(events, image[..., 27:])
    assert difference(found, whole.forward(events, image)) < 0.02
