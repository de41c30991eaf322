"""Numbers of bytes, as users write and read them."""

from conetomo.errors import InputError


def size_text(count: float) -> str:
    """Three digits and a decimal unit, as in 1.5 GB."""
    units = ["B", "kB", "MB", "GB", "TB", "PB", "EB"]
    while count >= 999.5 and len(units) > 1:
        count, units = count / 1000, units[1:]
    return f"{count:.3g} {units[0]}"


def parse_size(size: str | int, name: str, least: int = 0) -> int:
    from dask.utils import parse_bytes

    try:
        count = parse_bytes(size)
    except (ValueError, OverflowError, AttributeError):
        count = -1
    if count < least:
        floor = f", of {size_text(least)} or more" if least else ""
        raise InputError(f"{name} must be a size with its unit{floor}, such as 4GB; got '{size}'.")
    return count
