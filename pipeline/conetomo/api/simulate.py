"""`conetomo.simulate`."""

import hashlib
from collections.abc import Mapping
from typing import Any

import xarray as xr

from conetomo.io.dataset import as_dataset
from conetomo.io.specs import SpecSource, read_spec
from conetomo.simulation import graphs
from conetomo.store.guard import guarded
from conetomo.store.paths import PathLike, stamp
from conetomo.store.run import chosen_output, running


@guarded()
def simulate(
    spec: SpecSource,
    *,
    track: PathLike | None = None,
    chunks: Mapping[str, int] | None = None,
    output: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
    shards: str | int | None = None,
    dry_run: bool = False,
) -> xr.Dataset | Any:
    """The dataset that a spec describes. It is lazy unless `output` is given.

    With a physical camera the photons are transported at once, to count the events.

    Args:
        spec: A TOML file, or a mapping with the same keys.
        track: The poses of a physical camera that moves, as for `import_events`.
        chunks: Chunk sizes by dimension. The values, noise included, do not depend on them.
        output: A store to write it to. If the run is stopped, the same call goes on with it.
        overwrite: Replace that store if it exists.
        progress: Show progress bars on standard error.
        shards: Gather the chunks into files of up to this size, such as "1GB".
        dry_run: Return the plan as a dict, and simulate nothing.

    Examples:
        >>> conetomo.simulate(disk)["cone"].shape
        (128, 200, 90)
    """
    checked = read_spec(spec, track)
    store = chosen_output(output, overwrite, progress, shards, dry_run)
    if store is None:
        return graphs.simulate(checked, chunks or {})
    digest = hashlib.sha256(checked.model_dump_json().encode()).hexdigest()
    digest += stamp([checked.track]) if checked.track else ""
    with running(store, {"spec": digest, "chunks": repr(sorted((chunks or {}).items()))}) as run:
        plan = run.write(graphs.simulate(checked, chunks or {}, run))
    return plan if dry_run else as_dataset(store.path)
