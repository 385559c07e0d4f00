"""Reading an earlier format's checkpoint as today's, so that its run behaves as it did."""

from typing import Any

import numpy as np


def migrated(checkpoint: dict[str, Any]) -> dict[str, Any]:
    if checkpoint["format_version"] < 2:
        _from_format_1(checkpoint)
    if checkpoint["format_version"] < 3 and "training" in checkpoint:
        _from_format_2(checkpoint["training"]["learner"])
    return checkpoint


def _from_format_2(learner: dict[str, Any]) -> None:
    learner["companions"] = []
    # It did not count apart the fines that end an episode.
    if outliers := learner.get("scales", learner).get("calibration", {}).get("outliers"):
        outliers["counts"] = np.pad(np.asarray(outliers["counts"]), [(0, 1), (0, 0)])


def _from_format_1(checkpoint: dict[str, Any]) -> None:
    # It knew masks by one name alone, and only from the first reset on.
    observations, env = (
        checkpoint["policy"]["blueprint"]["observations"],
        checkpoint["config"]["env"],
    )
    places = {"observation": "obs.action_mask", "info": "info.action_mask", None: "off"}
    env["action_mask"] = places[observations["mask_source"]]
    observations["frames"] = env["frame_stack"]
    if result := checkpoint.get("training", {}).get("finished_result"):
        result |= {"device": None, "warnings": []}
