"""Brings the settings of jobs of format versions 1 to 4 into today's form, which `Estimates` writes.

Those kept all in one flat dictionary. Each later version only added keys, but for the tuning of version 3.
"""

from typing import Any, TypeAlias

import numpy as np

from ..model.noise import Noise

Document: TypeAlias = dict[str, Any]


def migrated(stored: Document) -> Document:
    """The keys of the plan are as they were."""
    registration = stored["registration"]
    used = [index for index, frame in enumerate(registration["frames"]) if frame["used"]]
    reference = used.index(registration["reference"])
    old_tuning = stored["tuning"] or {}
    tuning = _tuning_of_version_2(old_tuning) if old_tuning and "prior" not in old_tuning else old_tuning
    anchor = tuning.get("anchor", reference)
    # Up to version 3 the prior also held the noise model's roughness, which it no longer uses.
    prior = {name: value for name, value in tuning.get("prior", {}).items() if name != "roughness"}
    model = {
        "sensor": _sensor(stored, tuning),
        "frames": [_frame(stored, tuning, number, anchor) for number in range(len(stored["gains"]))],
        "region": stored.get("region"),
        "anchor": anchor,
        "prior": prior or None,
        "binning": stored.get("binning", 1),
    }
    findings = {
        "registration": registration,
        # Jobs of version 2 keep the scene in their tuning, and those of version 1 know only flat ones.
        "scene": stored.get("scene", old_tuning.get("scene", "flat") if old_tuning else None),
        "widest_blur": stored.get("widest_blur"),
        "frame_weights": tuning.get("frame_weights"),
        "judgement": {
            "benefit": stored.get("benefit"),
            "resolution": stored.get("resolution"),
            "artefacts": stored.get("artefacts", {}),
        },
        "warnings": [],
    }
    output = {
        "is_bracket": bool(stored.get("bracket")),
        "softening": tuning.get("softening", 0.0),
        "sharpening": tuning.get("sharpening", 0.0),
    }
    return stored | {"model": model, "findings": findings, "output": output}


def _sensor(stored: Document, tuning: Document) -> Document:
    bracket = stored.get("bracket") or {}
    noise = tuning.get("noise") or Noise.least().as_document()
    return {
        "fringes": stored.get("colours"),
        "blur": stored.get("blur"),
        "scan_offset": stored.get("scan_offset"),
        "tone_curve": bracket.get("response") and [bracket["white"], bracket["response"]],
        "vignetting": stored.get("vignetting"),
        "clipping": bracket.get("white"),
        "noise": {name: value for name, value in noise.items() if name not in ("factors", "blurs")},
    }


def _frame(stored: Document, tuning: Document, number: int, anchor: int | None) -> Document:
    shading = stored["shadings"][number] if "shadings" in stored else None
    return {
        "gain": stored["gains"][number],
        "offset": stored["offsets"][number],
        "shadings": [shading] if shading else [],
        "lacks_mesh": tuning.get("unfollowed", False) and number != anchor,
        "shake": stored["shake"][number] if stored.get("shake") else None,
        "softness": tuning["noise"]["blurs"][number] if tuning else 0.0,
        "noise_factor": tuning["noise"]["factors"][number] if tuning else 1.0,
        "true_noise": _true_noise(stored, number) if stored.get("sample_noise") else None,
    }


def _true_noise(stored: Document, number: int) -> Document:
    """They stored the brightness of a typical place, where there is now the noise at it."""
    old = stored["sample_noise"]
    noise = Noise(old["levels"][number], old["variances"][number], 0, channels=old["channels"])
    sky = np.mean(stored["gains"][number]) * old["sky"] + np.mean(stored["offsets"][number])
    return noise.with_sigma_at(sky).as_document()


def _tuning_of_version_2(stored: Document) -> Document:
    """Versions 1 and 2 have a line for the variance, and version 2 may add a curve to it."""
    intercept, slope = stored["noise_line"]
    factors = stored["misfits"]
    knots, excess = np.transpose(stored.get("noise_curve") or [[0, 0]])
    levels = np.unique([0, *knots, 1])
    variances = np.maximum(
        intercept + slope * levels + np.interp(levels, knots, excess), stored["noise"] ** 2
    )
    # Version 2 gave seeing the frames' mean geometry, unless a reference was named.
    is_mean = (stored.get("scene"), stored.get("named_reference")) == ("seeing", False)
    return {
        "noise": {
            "levels": levels.tolist(),
            "variances": variances.tolist(),
            "sigma": stored["noise"],
            # Their roughness was a share of the local contrast, which is about half the gradient.
            "roughness": stored.get("roughness", 0) / 2,
            "shading": stored["shading"],
            "factors": factors,
            "blurs": [0] * len(factors),
        },
        "prior": {name: stored[name] for name in ("damping", "components", "stiffness")},
        "anchor": None if is_mean else stored.get("trusted_frame", stored.get("arbiter")),
        "frame_weights": stored.get("frame_weights", [min(1, 2 / factor) / factor for factor in factors]),
    }
