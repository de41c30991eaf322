"""What a summary says of an image's quality, and of the methods that would do better."""

import math
from collections.abc import Mapping
from typing import Any

from conetomo.registry import METHODS

# Noise and streaks, as a fraction of the image, above which the harmonic fit is clearly better.
_NOISY = 0.01


def quality(attrs: Mapping[str, Any], units: str | None, ndim: int) -> dict[str, str]:
    """`noise`, `resolution`, `suggestion` and the like, from an image's attributes."""
    parts, method = [], METHODS.get(str(attrs.get("method")))
    if "image_noise" in attrs:
        fraction = (
            f" ({attrs['relative_noise']:.1%} of its RMS)" if "relative_noise" in attrs else ""
        )
        parts.append(f"{attrs['image_noise']:.2g} in the image{fraction}")
    if "data_noise" in attrs:
        parts.append(f"{attrs['data_noise']:.2g} in each sample of the data")
    if "counting_noise" in attrs:
        parts.append(f"{attrs['counting_noise']:.1%} or more at the peak, from counting")
    facts = {"noise": ", ".join(parts)}
    if "fwhm" in attrs:
        width = f"{attrs['fwhm']:.3g} {units or ''}".strip()
        facts["resolution"] = f"{width} FWHM"
        if method and method.sharpness:
            facts["resolution"] += f", {method.sharpness}"
    if "log_likelihood" in attrs and len(attrs["log_likelihood"]):
        facts["last_log_likelihood"] = f"{attrs['log_likelihood'][-1]:.1f}"
    if "background_share" in attrs:
        facts["background"] = f"{attrs['background_share']:.2%} of the events"
        if "background_level" in attrs:
            facts["background"] += (
                f", or {attrs['background_level']:.3g} times the background run's rate"
            )
    if "scattered_share" in attrs:
        remedy = (
            "are modelled" if attrs.get("scatter") else "make the total too high; add --scatter"
        )
        share = attrs["scattered_share"]
        facts["in_the_object"] = f"about {share:.0%} of the events scattered"
        facts["in_the_object"] += f", and {remedy}" if share >= 0.005 else ""
    facts |= exposure_facts(attrs)
    if "attenuation_axes" in attrs:
        facts["attenuation_map"] = (
            f"read as {str(attrs['attenuation_axes']).upper()}; --attenuation-axes turns it about z"
        )
    if "chosen_weight" in attrs:
        facts["weight"] = f"{attrs['chosen_weight']:.3g}, of the prior {attrs.get('prior')}"
    if "converged" in attrs:
        ending = "converged" if attrs.get("converged") else "not converged; raise --iterations"
        facts["fit"] = f"{attrs.get('passes')} passes in all, {ending}"
    if method and method.name == "mlem":
        facts["suggestion"] = "--method map converges, holds the noise down, and stops by itself"
    if method and method.most_blur and ndim <= 3 and attrs.get("input_kind") != "profile":
        facts["suggestion"] = _suggestion(attrs, method.most_blur)
    return {name: fact for name, fact in facts.items() if fact}


def exposure_facts(attrs: Mapping[str, Any]) -> dict[str, str]:
    """What a summary says of the exposure, for any result in real units."""
    facts = {}
    if "exposure_seconds" in attrs:
        facts["exposure"] = (
            f"{attrs['exposure_seconds']:.6g} s, from {attrs.get('exposure_source')}"
        )
    if "earth_shadow" in attrs:
        facts["earth"] = (
            f"its shadow takes {attrs['earth_shadow']:.0%} of the exposure, and all of it for "
            f"{attrs.get('sky_never_seen', 0):.0%} of the sky"
        )
    return facts


def _suggestion(attrs: Mapping[str, Any], most_blur: float) -> str:
    advice = []
    errors = attrs.get("relative_noise", 0) + attrs.get("relative_streaks", 0)
    # Its band limit must not blur more than the smoothing does here.
    is_finer = attrs.get("fwhm", 0) > 0.9 * attrs.get("harmonic_fwhm", math.inf)
    if is_finer and errors > _NOISY:
        advice.append("--method harmonic uses all the angles, for less noise and fewer streaks")
    if attrs.get("determined") is False:
        name = "map" if attrs.get("input_kind") == "events" else "tv"
        advice.append(f"--method {name} makes up for the planes that no vertex lies in")
    elif attrs.get("relative_blur", 0) > most_blur:
        advice.append("--method tv keeps edges sharp, if the object is made of even regions")
    return "; ".join(advice)
