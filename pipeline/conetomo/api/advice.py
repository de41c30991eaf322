"""What a summary says of an image's quality, and of the methods that would do better."""

import math
from collections.abc import Mapping
from typing import Any

# Estimated errors, as shares of the image, above which another method was clearly better.
_NOISY, _BLURRED = 0.01, 0.045


def quality(attrs: Mapping[str, Any], units: str | None, ndim: int) -> dict[str, str]:
    """`noise`, `resolution` and `suggestion`, as far as an image's attributes show them."""
    parts = []
    if "image_noise" in attrs:
        share = f" ({attrs['relative_noise']:.1%} of its RMS)" if "relative_noise" in attrs else ""
        parts.append(f"{attrs['image_noise']:.2g} in the image{share}")
    if "data_noise" in attrs:
        parts.append(f"{attrs['data_noise']:.2g} in each sample of the data")
    if "counting_noise" in attrs:
        parts.append(f"{attrs['counting_noise']:.1%} or more at the peak, from counting")
    facts = {"noise": ", ".join(parts)}
    if "fwhm" in attrs:
        of = {"tv": ", for faint detail", "mlem": ", before MLEM sharpens it"}
        width = f"{attrs['fwhm']:.3g} {units or ''}".strip()
        facts["resolution"] = f"{width} FWHM{of.get(attrs.get('method', ''), '')}"
    facts["suggestion"] = _suggestion(attrs) if ndim <= 3 else ""
    return {name: fact for name, fact in facts.items() if fact}


def _suggestion(attrs: Mapping[str, Any]) -> str:
    method, kind = attrs.get("method"), attrs.get("input_kind")
    if method not in ("radon", "tuy", "harmonic") or kind == "profile":
        return ""
    ways = []
    errors = attrs.get("relative_noise", 0) + attrs.get("relative_streaks", 0)
    # Its band limit must not blur more than the smoothing does here.
    is_finer = attrs.get("fwhm", 0) > 0.9 * attrs.get("harmonic_fwhm", math.inf)
    if is_finer and errors > _NOISY:
        ways.append("--method harmonic uses all the angles, for less noise and fewer streaks")
    if attrs.get("determined") is False:
        ways.append("--method tv makes up for the planes that no vertex lies in")
    elif attrs.get("relative_blur", 0) > _BLURRED / (2 if method == "harmonic" else 1):
        ways.append("--method tv keeps edges sharp, if the object is made of even regions")
    return "; ".join(ways)
