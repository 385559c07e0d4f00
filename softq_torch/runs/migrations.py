"""Reading an earlier format's checkpoint as today's. No other code knows of those formats.

A stored policy keeps its answers. A stored run keeps its weights, its replay and its counters, and
goes on under today's training rules.
"""

import math
import re
from collections import defaultdict
from typing import Any

import torch

Stored = dict[str, Any]

_SCALED_VECTOR = r"(inputs\.parts\.\d+|memory\.readout)\.shift"
_STEEPNESS_OF_FORMAT_3, _BEND_OF_FORMAT_3 = 8.0, 3.75


def migrated(checkpoint: Stored) -> Stored:
    """``format_version`` stays the file's own."""
    steps = _from_format_1, _from_format_2, _from_format_3, _from_format_4
    for step in steps[checkpoint["format_version"] - 1 :]:
        step(checkpoint)
    return checkpoint


def _from_format_1(checkpoint: Stored) -> None:
    # It knew masks by one name alone, and only from the first reset on.
    observations = checkpoint["policy"]["blueprint"]["observations"]
    env = checkpoint["config"]["env"]
    places = {"observation": "obs.action_mask", "info": "info.action_mask", None: "off"}
    env["action_mask"] = places[observations["mask_source"]]
    observations["frames"] = env["frame_stack"]
    if result := checkpoint.get("training", {}).get("finished_result"):
        result |= {"device": None, "warnings": []}


def _from_format_2(checkpoint: Stored) -> None:
    if "training" in checkpoint:
        checkpoint["training"]["learner"]["companions"] = []


def _from_format_3(checkpoint: Stored) -> None:
    policy = checkpoint["policy"]
    _agent_from_format_3(policy["blueprint"], policy["weights"], "")
    if config := checkpoint.get("config"):
        guards_endings = config["auto_tau"].pop("guard_endings", False)
        if guards_endings and config["prior"]["_target_"] == "softq_torch.policies.UniformPrior":
            config["prior"]["_target_"] = "softq_torch.policies.AutoPrior"
            config["choices"]["prior"] = "auto"
        if config["behavior"]["_target_"].startswith("softq_torch."):
            for name in "search", "untried_share":
                config["behavior"].pop(name, None)
    if training := checkpoint.get("training"):
        training |= {"orders": [], "evaluator": None}
        training["history"].setdefault("training_return", None)
        _learner_from_format_3(training["learner"], policy["weights"])


def _from_format_4(checkpoint: Stored) -> None:
    blueprints, weights = [checkpoint["policy"]["blueprint"]], checkpoint["policy"]["weights"]
    for blueprint in blueprints:  # which grows by those of its parts, or of its prior
        if "parts" in blueprint:
            blueprints += blueprint["parts"]
        else:
            blueprints += filter(None, [blueprint["prior"].get("blueprint")])
            blueprint["absorbs_before_tails"] = False
    for name in [name for name in weights if name.endswith("network.writes")]:
        weights[name.removesuffix("writes") + "units"] = torch.ones(len(weights[name]), 1, 1)


def _agent_from_format_3(blueprint: Stored, weights: Stored, prefix: str) -> None:
    """An agent may hold others: as the parts of a composition, or as its prior."""
    for number, part in enumerate(blueprint.get("parts", ())):
        _agent_from_format_3(part, weights, f"{prefix}parts.{number}.")
    if "parts" in blueprint:
        return
    prior = blueprint["prior"]
    if "blueprint" in prior:
        _agent_from_format_3(prior["blueprint"], weights, f"{prefix}prior.agent.")
    if prior["_target_"] == "softq_torch.policies.ClonedPrior":
        weights.setdefault(f"{prefix}prior.threshold", torch.tensor(0.0))
    blueprint.setdefault("support", None)
    blueprint["input_tails"] = blueprint.pop("robust", False)
    blueprint |= {"tails_from_best": False, "predicts_durations": False}

    for name in list(filter(re.compile(re.escape(prefix) + _SCALED_VECTOR).fullmatch, weights)):
        part = name.removesuffix("shift")
        weights[f"{part}centre"] = -weights.pop(name) / weights[f"{part}gain"]
    knees = weights.pop(f"{prefix}stretch.knees", torch.tensor([[-math.inf, math.inf]] * 2))
    if blueprint["network"]["head"] == "plain":  # its one map is now that of the values
        knees = knees[[0, 0]]
    gains = [weights.pop(f"{prefix}{name}_gain") for name in ("advantage", "value")]
    output_map = {
        "knees": knees,
        "gains": torch.stack(gains),
        "steepness": torch.full((2, 2), _STEEPNESS_OF_FORMAT_3),
        "bounds": knees + torch.tensor([-_BEND_OF_FORMAT_3, _BEND_OF_FORMAT_3]),
        "centre": torch.tensor(0.0),
        "offset": weights.pop(f"{prefix}value_offset"),
        "reward_constant": torch.tensor(0.0),
        "duration": torch.tensor(1.0),
    }
    weights |= {f"{prefix}output_map.{name}": value for name, value in output_map.items()}


def _learner_from_format_3(learner: Stored, weights: Stored) -> None:
    is_online = "scales" in learner
    calibration = (learner["scales"] if is_online else learner).pop("calibration")
    scales = _scales_from_format_3(calibration, weights)
    if is_online:
        learner |= {"scales": scales, "refitted_at": 0, "errors": []}
        learner["latest"] = {"head": 0, "arrays": {}, "rng": learner["behavior"]["rng"]}
    else:
        learner["update"]["scales"] = scales
        learner["sampler"] = {"large": [], "priorities": [], "typical": 0.0}
    learner["hooks"] = learner.pop("companions")
    if "collector" in learner:  # what was not recorded is no fault
        learner["collector"] = {"successes": [], "saw": [True, True]} | learner["collector"]
    if "directed" in (behavior := learner.get("behavior", {})):
        behavior["exploring"], explorer = behavior["directed"][1], learner["hooks"][-1]
        explorer["bonus"] = explorer["rarity"] | {"visits": behavior["visits"]["records"]}
        explorer |= {"mean_bonus": float(explorer["means"][0]), "rewards": [0.0, 0.0, 0.0]}
        explorer["first"] = [False] * len(behavior["exploring"])


def _scales_from_format_3(calibration: Stored, weights: Stored) -> Stored:
    """Start from the stored sums, and drift from there."""
    sums, temperature = calibration["sums"], calibration["temperature"]
    sizes: Stored = {}
    if sums.get("rewarded"):
        reward = sums["rewards"] / sums["rewarded"]
        value = max(math.sqrt(sums["squared_returns"] / sums["steps"]), reward)
        gap = max(sums["rewards"] / sums["steps"], 0.02 * value)
        sizes = {"value": value, "gap": gap, "reward": reward, "reward_spread": gap}
        has_tails = bool(weights["output_map.knees"].isfinite().any())
        largest = value * (1e5 if has_tails else 1)
        sizes |= {"is_fitted": True, "largest_reward": largest, "largest_penalty": largest}
    relative_tau = temperature and math.exp(temperature["log_relative"])
    return {
        "values": {"sizes": sizes, "relative_tau": relative_tau},
        "lengths": {"ages": [], "lengths": [0, 1]},  # as if they had varied
        "input_fits": defaultdict(lambda: math.inf if sums.get("steps") else 0.0),
    }
