"""Writing a camera as TOML, laid out as a person would write it."""

import json
from collections.abc import Mapping
from typing import Any

from conetomo.model.camera import Camera


def camera_text(camera: Camera, title: str) -> str:
    """`title` becomes a comment. Views keep no seconds unless they had been given some."""
    unstated = None if camera.states_seconds else {"view": {"__all__": {"seconds"}}}
    content = camera.model_dump(mode="json", exclude_none=True, exclude=unstated)
    lines = [f"# {title}"]
    lines += [f"{key} = {_value(own)}" for key, own in content.items() if not isinstance(own, list)]
    for name, tables in content.items():
        for table in tables if isinstance(tables, list) else ():
            lines += [
                "",
                f"[[{name}]]",
                *(f"{k} = {_value(v)}" for k, v in table.items() if v != []),
            ]
    return "\n".join(lines) + "\n"


def _value(value: Any) -> str:
    """JSON's numbers, strings and arrays are TOML's too."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(f'{key} = {_value(own)}' for key, own in value.items() if own)} }}"
    if isinstance(value, list) and value and isinstance(value[0], Mapping):
        return "[\n" + "".join(f"    {_value(row)},\n" for row in value) + "]"
    return json.dumps(value, ensure_ascii=False)
