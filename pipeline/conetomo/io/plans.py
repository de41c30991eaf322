"""What a run will read, hold and write, and whether that fits."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from conetomo.io.places import Place
from conetomo.model.sizes import size_text
from conetomo.runtime.resources import Resources
from conetomo.stages.schedule import Cost


@dataclass(frozen=True)
class Step:
    """What is left of a stage: its tasks, and the bytes that they read and write."""

    cost: Cost
    tasks: int
    reads: int
    writes: int


def plan(
    steps: Sequence[Step], output: Place, size: int, files: int, resources: Resources
) -> dict[str, Any]:
    """Sizes are in bytes, before compression. `reason` says why a run does not fit."""
    steps = [step for step in steps if step.tasks]
    needed, free = sum(step.writes for step in steps), output.free_space()
    reason = next(filter(None, (shortage(step.cost, resources) for step in steps)), "")
    if free is not None and needed > free:
        reason = (
            f"The run needs at least {size_text(needed)} of disk space at '{output}', but only "
            f"{size_text(free)} is free. Make room, write elsewhere, or ask for a smaller output."
        )
    facts = {
        "output": str(output),
        "bytes_to_read": sum(step.reads for step in steps),
        "tasks": sum(step.tasks for step in steps),
        "workers": resources.workers,
        "threads_a_worker": resources.threads,
        "peak_memory_a_worker": resources.peak(max((s.cost.memory for s in steps), default=0)),
        "memory_limit": resources.memory,
        "output_size": size,
        "output_files": files,
        "disk_needed": needed,
        "disk_free": free,
        "stages": [
            {"name": s.cost.name, "tasks": s.tasks, "memory": resources.peak(s.cost.memory)}
            for s in steps
        ],
        "fits": not reason,
        "reason": reason or None,
    }
    return {name: fact for name, fact in facts.items() if fact is not None}


def shortage(cost: Cost, resources: Resources) -> str:
    """Why a stage does not fit in memory, and what to change; or nothing."""
    clause = resources.shortage(cost.memory)
    remedy = f"Raise --memory-limit{', or use fewer threads' * (resources.threads > 1)}."
    return clause and f"The stage '{cost.name}' {clause}. {remedy} {cost.advice}".strip()
