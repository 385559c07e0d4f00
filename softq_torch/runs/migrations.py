"""Reading an earlier format's checkpoint as today's, so that its run behaves as it did."""

from typing import Any


def migrated(checkpoint: dict[str, Any]) -> dict[str, Any]:
    if checkpoint["format_version"] < 2:
        _from_format_1(checkpoint)
    return checkpoint


def _from_format_1(checkpoint: dict[str, Any]) -> None:
    # It knew masks by one name alone, and only from the first reset on.
    source = checkpoint["policy"]["blueprint"]["observations"]["mask_source"]
    places = {"observation": "obs.action_mask", "info": "info.action_mask", None: "off"}
    checkpoint["config"]["env"]["action_mask"] = places[source]
    if result := checkpoint.get("training", {}).get("finished_result"):
        result |= {"device": None, "warnings": []}
