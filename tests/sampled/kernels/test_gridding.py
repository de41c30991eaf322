"""The non-uniform FFTs, against their sums written out."""

import numpy as np
import pytest

from conetomo.sampled.kernels import gridding
from conetomo.sampled.kernels.gridding import Lines, Spectrum
from support import difference

SHAPES = [(13, 20, 32), (32, 2, 7), (9, 16, 1), (1, 1, 40), (64, 25), (5, 1), (1, 1, 1)]


@pytest.mark.parametrize(("most_fine", "tolerance"), [(0, 1e-3), (2**21, 2e-4)])
@pytest.mark.parametrize("shape", SHAPES)
def test_both_ways(shape, most_fine, tolerance, monkeypatch):
    monkeypatch.setattr(gridding, "_MOST_FINE", most_fine)
    rng = np.random.default_rng(0)
    # Some lines wrap round the spectrum many times, and some lie on its cells and its edges.
    slopes = np.vstack([rng.normal(0, 0.5, (30, len(shape))), np.pi / 4 * np.eye(len(shape))])
    slopes = np.vstack([slopes, -slopes[-1:], np.full((1, len(shape)), -1e-18)])
    lines = Lines(slopes, rng.normal(size=len(slopes)), rng.integers(8, 20, len(slopes)))
    voxels = np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2
    turns = np.arange(20)[:, None] * (lines.phases[:, None] + slopes @ voxels.T)[:, None]
    waves = np.exp(1j * turns) * (np.arange(20) < lines.counts[:, None])[..., None]

    image = rng.normal(size=shape).astype("f4")
    assert (
        difference(
            Spectrum.of(image).at(lines, 20).view("f4"), (waves.conj() @ image.ravel()).view(float)
        )
        < tolerance
    )
    amplitudes, spectrum = rng.normal(size=(len(slopes), 40)).view(complex), Spectrum(shape)
    for some in (slice(10), slice(10, None)):
        spectrum.add(Lines(*(part[some] for part in lines)), amplitudes[some])
    expected = np.einsum("aj,ajv->v", amplitudes, waves).real.reshape(shape)
    assert difference(spectrum.image(), expected) < tolerance
