"""Single tasks, for graphs that are no arrays."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef


def task(name: str, function: Callable[..., Any], *arguments: Any) -> Delayed:
    """As `dask.delayed`, but it neither looks into the arguments nor hashes them."""
    key = f"{name}-{uuid.uuid4().hex}"
    needed: list[Any] = [a for a in arguments if isinstance(a, Delayed)]
    nodes = (TaskRef(a.key) if isinstance(a, Delayed) else DataNode(None, a) for a in arguments)
    layer: Any = {key: Task(key, function, *nodes)}
    return Delayed(key, HighLevelGraph.from_collections(key, layer, needed))


def same(value: Any) -> Any:
    """As a task, it puts a large argument into a graph once, for many other tasks."""
    return value


def tree(name: str, add: Callable[[Any, Any], Any], terms: Sequence[Delayed]) -> Delayed:
    """Their sum, in an order that does not depend on which is ready first."""
    if len(terms) == 1:
        return terms[0]
    middle = len(terms) // 2
    return task(name, add, tree(name, add, terms[:middle]), tree(name, add, terms[middle:]))
