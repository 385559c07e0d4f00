"""Reading an earlier format's checkpoint as today's. No other code knows of those formats.

A stored policy keeps its answers. A stored run keeps its weights, its replay and its counters, and
goes on under today's training rules.
"""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch

Stored = dict[str, Any]

_SCALED_VECTOR = r"(inputs\.parts\.\d+|memory\.readout)\.shift"
_STEEPNESS_OF_FORMAT_3, _BEND_OF_FORMAT_3 = 8.0, 3.75


def migrated(checkpoint: Stored) -> Stored:
    """``format_version`` stays the file's own."""
    # Format 3 only added entries to format 2, which the step after it does without.
    steps = {1: _from_format_1, 3: _from_format_3, 4: _from_format_4}
    steps |= {5: _from_format_5, 6: _from_format_6}
    for version, step in steps.items():
        if checkpoint["format_version"] <= version:
            step(checkpoint)
    return checkpoint


def _agents(checkpoint: Stored) -> Iterator[tuple[Stored, Stored, str]]:
    """Yield each agent's blueprint, the weights that hold its own, and their names' prefix.

    There are agents in a composition, in a prior, and in what a callback has handed to the envs.
    """
    policies, values = [checkpoint["policy"]], [checkpoint.get("training", {}).get("orders")]
    for value in values:  # which grows
        if isinstance(value, list):
            values += value
        elif isinstance(value, dict) and "agent" in value:
            policies.append(value["agent"])
    found = [(policy["blueprint"], policy["weights"], "") for policy in policies]
    for blueprint, weights, prefix in found:  # likewise
        for number, part in enumerate(blueprint.get("parts", ())):
            found.append((part, weights, f"{prefix}parts.{number}."))
        if "parts" not in blueprint:
            if "blueprint" in blueprint["prior"]:
                found.append((blueprint["prior"]["blueprint"], weights, f"{prefix}prior.agent."))
            yield blueprint, weights, prefix


def _from_format_1(checkpoint: Stored) -> None:
    # It knew masks by one name alone, and only from the first reset on.
    observations = checkpoint["policy"]["blueprint"]["observations"]
    env = checkpoint["config"]["env"]
    places = {"observation": "obs.action_mask", "info": "info.action_mask", None: "off"}
    env["action_mask"] = places[observations["mask_source"]]
    observations["frames"] = env["frame_stack"]
    if result := checkpoint.get("training", {}).get("finished_result"):
        result |= {"device": None, "warnings": []}


def _from_format_3(checkpoint: Stored) -> None:
    for agent in _agents(checkpoint):
        _agent_from_format_3(*agent)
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
        _learner_from_format_3(training["learner"], checkpoint["policy"]["weights"])


def _from_format_4(checkpoint: Stored) -> None:
    for blueprint, weights, _ in _agents(checkpoint):
        blueprint["absorbs_before_tails"] = False
        for name in [name for name in weights if name.endswith("network.writes")]:
            weights[name.removesuffix("writes") + "units"] = torch.ones(len(weights[name]), 1, 1)


def _from_format_5(checkpoint: Stored) -> None:
    for blueprint, weights, prefix in _agents(checkpoint):
        if "refunds_kl" in blueprint:
            blueprint["state_value"] = "expected" if blueprint.pop("refunds_kl") else "soft"
        for name in [name for name in weights if name.startswith(f"{prefix}output_map.")]:
            value, own = weights.pop(name), name.rpartition(".")[2]
            if blueprint["network"]["scale_values"] or own == "gains":
                weights[f"{prefix}scale.{own}"] = value
    if not (learner := checkpoint.get("training", {}).get("learner")):
        return
    checkpoint["training"]["plan"] = []  # so a new one is made
    if evaluator := checkpoint["training"]["evaluator"]:
        evaluator |= {"budget": {"steps": evaluator["budget"], "saved": 0.0}, "has_ended": False}
    if update := learner.get("update"):
        terms = checkpoint["config"]["learner"].get("loss_terms", [])
        update |= {"terms": [{} for _ in terms], "term_optimizers": []}
        learner["scales"] = update.pop("scales")
        learner.setdefault("hooks", list(filter(None, [learner.get("order")])))
    scales, values = learner["scales"], learner["scales"]["values"]
    scales["relative_tau"], values["advantage_unit"] = (
        values["relative_tau"],
        values.get("fineness", 1),
    )
    scales["turnovers"], sizes = 0, values["sizes"]
    sizes |= {f"recent_{own}": sizes.get(f"largest_{own}", 0.0) for own in ("penalty", "reward")}
    sizes["advantage"] = sizes.pop("gap", 1.0)
    if collector := learner.get("collector"):
        collector["earned"] = [0.0, 0]
        shortest, longest = scales["lengths"]["lengths"]
        collector["length_bounds"] = shortest, max(longest, collector.get("longest", 0) + 1)


def _from_format_6(checkpoint: Stored) -> None:
    if collector := checkpoint.get("training", {}).get("learner", {}).get("collector"):
        saw_a_reward, collector["saw_an_end"] = collector.pop("saw")
        collector["first_rewards"] = [0.0, 1.0] if saw_a_reward else []  # as if they had varied


def _agent_from_format_3(blueprint: Stored, weights: Stored, prefix: str) -> None:
    if blueprint["prior"]["_target_"] == "softq_torch.policies.ClonedPrior":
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
    learner["hooks"] = learner.pop("companions", [])  # only the replay learner had any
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
