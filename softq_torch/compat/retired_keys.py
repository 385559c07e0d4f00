"""Released keys whose mechanism is gone. They are still accepted, with a notice."""

from collections.abc import MutableMapping
from typing import Any

RETIRED = {
    "auto_tau.guard_endings": "The default prior charges no KL under tau=auto, so no ending pays.",
    "behavior.search": "Long holds do the searching: see behavior.exponent_start.",
    "behavior.untried_share": "behavior=directed prefers actions that an episode has not tried.",
}


def drop_retired(values: MutableMapping[str, Any]) -> set[str]:
    """Take them out of a plain config, unless a user's class has such an argument. Return them."""
    dropped = set()
    for key in RETIRED:
        name, _, setting = key.partition(".")
        section = values.get(name)
        if not isinstance(section, dict) or setting not in section:
            continue
        if str(section.get("_target_", "softq_torch.")).startswith("softq_torch."):
            del section[setting]
            dropped.add(key)
    return dropped
