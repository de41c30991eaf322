"""List-mode MLEM (Barrett, White and Parra, 1997), and OSEM (Hudson and Larkin, 1994)."""

import itertools
from collections.abc import Iterator

import numpy as np

from conetomo.errors import InputError
from conetomo.runtime.compute import compute
from conetomo.solvers.blocks import Image
from conetomo.solvers.driver import State
from conetomo.solvers.system import ListModeSystem, inverse, no_events_error

# The fraction of the events that a flat background starts with.
FIRST_BACKGROUND = 0.02


def osem_states(system: ListModeSystem, state: State, subsets: int = 1) -> Iterator[State]:
    """f ← f / s × Aᵀ (1 / A f), for each subset in turn. A background is one more voxel.

    Each record holds the log-likelihood of the images that went into that iteration.
    """
    parts = system.subsets(subsets) if subsets > 1 else [system]
    gain, persist = subsets * inverse(system.sensitivity), system.layout.persist
    image, background = persist(state.image.astype(np.float32)), state.record.get("background", 0)
    for iteration in itertools.count(state.iteration + 1):
        likelihood, used = 0.0, 0
        for part in parts:
            found = part.evaluate(image, background)
            likelihood, used = likelihood + found.log_likelihood, used + found.events_used
            if found.events_used:
                image = (image * gain * found.em_ratio).astype(np.float32)
                # A voxel that one subset misses must be able to come back.
                image = persist(np.maximum(image, np.float32(1e-12) * image.max() * (gain > 0)))
                background *= found.background_ratio / (part.background_sensitivity or 1)
        if not used:
            raise no_events_error()
        record = {"events_used": used, "log_likelihood": likelihood, "background": background}
        yield State(iteration, image, record, is_kept=True)


def osem_image(system: ListModeSystem, state: State, iterations: int, subsets: int = 1) -> State:
    """The state after so many iterations, for a fit that is one step of something else."""
    return next(itertools.islice(osem_states(system, state, subsets), iterations - 1, None))


def first_state(
    system: ListModeSystem, start: Image | None, background: float | None = None
) -> State:
    """The user's image or a uniform one, and a background with that fraction of the events."""
    events, sensitivity = system.data_shape[0], system.sensitivity
    background = background or system.template_share or FIRST_BACKGROUND
    record = {"background": background * events / (system.background_sensitivity or np.inf)}
    if start is None:
        image = (inverse(sensitivity) > 0) * (
            events * (1 - system.template_share) / sensitivity.sum()
        )
        return State(0, image, record | {"is_uniform": True})
    image = system.layout.persist(system.checked(start, "start image").astype(np.float32))
    least, most = compute(image.min(), image.max())
    if not (least >= 0 and 0 < most < np.inf):
        raise InputError(
            "The start image must be finite, not negative, and not all zero, but its values run "
            f"from {least:.3g} to {most:.3g}. Clip it at 0 first."
        )
    return State(0, image, record)
