"""A model as a checkpoint stores it, and the migrations from jobs of earlier format versions."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np

from ..camera.readout import ToneCurve
from ..camera.scan_offset import ScanOffset
from ..estimation.exposures import Exposures, Shading
from ..estimation.model import NEARLY_CLIPPED, Model
from ..estimation.validation.artefacts import Artefacts
from ..estimation.validation.benefit import Benefit
from ..estimation.validation.resolution import Resolution
from ..priors.edge_preserving import Prior
from ..registration.outcome import as_document
from ..solvers.noise import Noise
from ..solvers.sample_noise import SampleNoise
from ..solvers.tuning import Tuning


def document_of(model: Model) -> dict[str, Any]:
    """All that was estimated, but for the arrays of the flow and the pattern."""
    response = model.reader.levels.tone_curve
    return {
        "registration": as_document(model.registration),
        "gains": model.exposures.gains.tolist(),
        "offsets": model.exposures.offsets.tolist(),
        "shadings": model.exposures.shadings,
        "vignetting": model.exposures.vignetting,
        "sample_noise": model.noise and asdict(model.noise),
        "bracket": model.reader.is_bracket
        and {"white": model.clipping, "response": response and response.table},
        "scan_offset": model.reader.scan_offset and model.reader.scan_offset._asdict(),
        "region": model.motion.region,
        "blur": model.blur,
        "widest_blur": model.widest_blur,
        "shake": None if model.shake is None else model.shake.tolist(),
        "colours": None if model.motion.colours is None else model.motion.colours.tolist(),
        "artefacts": model.artefacts._asdict(),
        "binning": model.binning,
        "scene": model.scene,
        "tuning": model.tuning and asdict(model.tuning),
        "benefit": model.benefit and model.benefit._asdict(),
        "resolution": model.resolution and model.resolution._asdict(),
    }


def restored(model: Model, stored: dict[str, Any]) -> Model:
    """The plain model of a request, with what an earlier run of it estimated."""
    tuning, shadings = stored["tuning"], stored.get("shadings", [None] * len(stored["gains"]))
    model = replace(
        model,
        exposures=Exposures(
            np.array(stored["gains"]),
            np.array(stored["offsets"]),
            tuple(each and Shading(*each) for each in shadings),
            Shading(*stored["vignetting"]) if stored.get("vignetting") else None,
        ),
        noise=SampleNoise(**stored["sample_noise"]) if stored.get("sample_noise") else None,
        binning=stored.get("binning", 1),
        # Jobs of version 2 keep the scene in their tuning, and those of version 1 know only flat ones.
        scene=stored.get("scene", tuning and tuning.get("scene", "flat")),
        tuning=tuning and _tuning_from(tuning),
        benefit=Benefit(**stored["benefit"]) if stored.get("benefit") else None,
        resolution=Resolution(**stored["resolution"]) if stored.get("resolution") else None,
        artefacts=Artefacts(**stored.get("artefacts", {})),
        widest_blur=stored.get("widest_blur"),
    )
    if offset := stored.get("scan_offset"):
        model = replace(model, reader=model.reader.realigned(ScanOffset(**offset)))
    if bracket := stored.get("bracket"):
        response = bracket["response"] and ToneCurve(bracket["white"], tuple(bracket["response"]))
        model = replace(
            model,
            reader=model.reader.as_bracket(NEARLY_CLIPPED * bracket["white"], response),
            clipping=bracket["white"],
        )
    if stored.get("shake"):
        model = model.with_shake(np.array(stored["shake"]))
    if stored.get("colours"):
        model = model.with_colours(np.array(stored["colours"]))
    sigma = stored.get("blur") or model.blur
    return model.with_blur(sigma) if sigma else model


def _tuning_from(stored: dict[str, Any]) -> Tuning:
    if "prior" not in stored:
        return _migrated(stored)
    # Up to version 3 the prior also held the noise model's roughness, which it no longer uses.
    prior = Prior(**{name: value for name, value in stored["prior"].items() if name != "roughness"})
    parts: dict[str, Any] = {"noise": Noise(**stored["noise"]), "prior": prior}
    return Tuning(**stored | parts)


def _migrated(stored: dict[str, Any]) -> Tuning:
    """Versions 1 and 2 have a line for the variance, and version 2 may add a curve to it."""
    (intercept, slope), factors = stored["noise_line"], stored["misfits"]
    knots, excess = np.transpose(stored.get("noise_curve") or [[0, 0]])
    levels = np.unique([0, *knots, 1])
    variances = np.maximum(
        intercept + slope * levels + np.interp(levels, knots, excess), stored["noise"] ** 2
    )
    # Their roughness was a share of the local contrast, which is about half the gradient.
    roughness = stored.get("roughness", 0) / 2
    noise = Noise(
        levels.tolist(),
        variances.tolist(),
        stored["noise"],
        roughness,
        stored["shading"],
        factors,
        [0] * len(factors),
    )
    # Version 2 gave seeing the frames' mean geometry, unless a reference was named.
    is_mean = (stored.get("scene"), stored.get("named_reference")) == ("seeing", False)
    return Tuning(
        noise,
        Prior(stored["damping"], stored["components"], stored["stiffness"]),
        None if is_mean else stored.get("trusted_frame", stored.get("arbiter")),
        True,
        stored.get("frame_weights", [min(1, 2 / factor) / factor for factor in factors]),
    )
