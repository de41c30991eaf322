"""Method `mlem`, with ordered subsets."""

from collections.abc import Iterator

import numpy as np

from conetomo.listmode.system import Image, Iterate, System, inverse, no_hit

# The share of the events that the background starts with.
_BACKGROUND = 0.02


def mlem(system: System, start: Iterate | None, subsets: int) -> Iterator[Iterate]:
    """f ← f / s × Aᵀ (1 / A f), without end. With subsets, each updates f in its turn.

    A background, where the model has one, is one more voxel.
    """
    parts, gain = system.subsets(subsets), subsets * inverse(system.sensitivity)
    if start is None:
        level = _BACKGROUND * system.count / (system.background_sensitivity or np.inf)
        start = Iterate(
            (gain > 0) * (system.count / system.sensitivity.sum()), {"background": level}
        )
    image, background = (
        system.hold(start.image.astype(np.float32)),
        start.record.get("background", 0),
    )
    while True:
        likelihood, hits = 0.0, 0
        for part in parts:
            found = part.ratios(image, background)
            likelihood, hits = likelihood + found.log_likelihood, hits + found.hits
            if found.hits:
                image = system.hold(
                    _floored((image * gain * found.image).astype(np.float32), gain > 0)
                )
                background *= found.background / (part.background_sensitivity or 1)
        if not hits:
            raise no_hit()
        yield Iterate(image, {"hits": hits, "log_likelihood": likelihood, "background": background})


def _floored(image: Image, seen: Image) -> Image:
    """A voxel that one subset misses must be able to come back, and denormal numbers are slow."""
    return np.maximum(image, np.float32(1e-12) * image.max() * seen)
