"""`conetomo.calibrate`."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from conetomo.errors import InputError
from conetomo.io.camera_file import camera_text
from conetomo.io.dataset import Source, as_dataset
from conetomo.listmode.arm import EDGES, Group
from conetomo.listmode.calibration.calibrating import calibrated
from conetomo.listmode.calibration.known_source import KnownSource
from conetomo.model.data import as_events
from conetomo.store.guard import guarded
from conetomo.store.outputs import check_file, replacing
from conetomo.store.paths import PathLike
from conetomo.viz.calibration import draw_calibration
from conetomo.viz.pictures import check_picture, write_picture


@guarded()
def calibrate(
    events: Source,
    output: PathLike,
    *,
    source: Sequence[float] | None = None,
    direction: Sequence[float] | None = None,
    photons: float | None = None,
    plot: PathLike | None = None,
    overwrite: bool = False,
) -> dict[str, Any]:
    """Fit a camera to a run of one known point source, and write it as a camera's file.

    That has the boxes' gains, offsets and resolutions, the efficiency, and an empirical ARM kernel
    for what the physics still misses. Give it to `import_events` as the camera of later runs.

    Args:
        events: A store's path or a dataset, imported with a physical camera and one line, and with
            no energy window.
        output: The TOML file to write.
        source: The source's place (x, y, z) in mm, in the frame of the image.
        direction: Or a far source's (longitude, latitude) in degrees, as for `arm`.
        photons: How many photons of the line it emits each second; for a far source, its flux per
            cm² and second. Without it, the overall efficiency stays as it was.
        plot: The picture of the ARM before and after. By default it is the output, ending in .png.
        overwrite: Replace files that are there already.

    Returns:
        `changes` has a row for each quantity that changed, with its `boxes`, its values `before`
        and `after`, and its `error`. `efficiency` has the `factor` on the camera's predicted events
        for each lower end of an energy window. `arm_before` and `arm_after` are in degrees, as from
        `arm_summary`.

    Examples:
        >>> crystal = {"center": [0, 0, 0], "size": [20, 20, 15]}
        >>> camera = {"material": "CZT", "energy_resolution": "1% at 662", "position_resolution": 1}
        >>> camera |= {"scatterer": [crystal], "absorber": [crystal]}
        >>> spec = {"transform": "events", "camera": camera}
        >>> spec["phantom"] = [{"shape": "ball", "center": [30, 0, 100], "radius": 0.1}]
        >>> events = conetomo.simulate(spec | {"events": {"photons": 1e7, "energy": 662}})
        >>> facts = conetomo.calibrate(events, "camera.toml", source=(30, 0, 100), photons=2e7)
        >>> round(facts["efficiency"][0]["factor"], 1)  # since we claimed twice the photons
        0.5
    """
    is_number = isinstance(photons, int | float | np.number)
    if photons is not None and not (is_number and 0 < photons < math.inf):
        raise InputError(f"`--photons` must be a positive number; got {photons!r}.")
    dataset = as_dataset(events)
    if check_file(output, overwrite, "camera").suffix.lower() != ".toml":
        raise InputError(f"A camera's file is TOML, so '{output}' must end in .toml.")
    check_picture(plot := plot or Path(output).with_suffix(".png"), overwrite)
    run = KnownSource.of(as_events(dataset), source, direction)
    found = calibrated(run, photons)
    before, after = (
        Group(None, np.histogram(own[np.isfinite(own)], EDGES)[0]).facts() for own in found.arm
    )
    with replacing(output, overwrite, "camera") as file:
        title = f"Calibrated at {run.line:g} keV, from {run.survey.measured:,} events."
        file.write_text(camera_text(found.camera, title), encoding="utf-8")
    picture = draw_calibration(found.arm, (before["fwhm"], after["fwhm"]), found.sums, run.line)
    write_picture(picture, plot, overwrite)
    own = found.camera.calibration_at(run.line)
    assert own
    tails = max((len(row.tails) for row in own.arm), default=0)
    kernel = f"{len(own.arm)} classes of events" if own.arm else "not needed"
    kernel += f", with up to {tails} tails each" if tails else ""
    shown = ("fwhm", "peak", "containment_68")
    return {
        "wrote": [str(output), str(plot)],
        "events": run.survey.measured,
        "line": run.line,
        "changes": found.changes,
        "efficiency": found.efficiency,
        "empirical_kernel": kernel,
        "arm_before": {name: before[name] for name in shown},
        "arm_after": {name: after[name] for name in shown},
    }
