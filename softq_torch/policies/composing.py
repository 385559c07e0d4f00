"""A policy for a new task from the policies of others, with no training."""

import math
import warnings
from collections.abc import Iterable, Mapping
from typing import Any, Literal

import numpy as np
import torch

from softq_torch.core.policy import SoftQ
from softq_torch.errors import UserError
from softq_torch.policies.policy import Policy, restore_agent
from softq_torch.spaces.actions import MAX_ACTIONS, ActionSpec, StagedActions
from softq_torch.spaces.leaves import describe


def compose(
    policies: Iterable[Policy],
    weights: Iterable[float] | None = None,
    mode: Literal["or", "and"] = "or",
) -> Policy:
    """Return a policy for "this or that", or for "this and that".

    The policies need the same spaces, ``gamma``, ``tau`` and prior, and are left as they are.

    Args:
        policies: From `fit`, `load` or `compose`.
        weights: One for each policy, 0 or more. They are divided by their sum. ``None`` is equal.
        mode: ``"or"`` gives ``Q = τ·log Σ w·exp(Qi/τ)``, and ``"and"`` gives ``Q = Σ w·Qi``.
    """
    if mode not in ("or", "and"):
        raise UserError(f"mode={mode!r}: it must be 'or' or 'and'.")
    given = list(policies) if isinstance(policies, Iterable) else []
    if not given or not all(isinstance(policy, Policy) for policy in given):
        raise UserError("compose takes a list of policies, such as load(run) or fit(...)[0].")
    shares = _shares(weights, len(given))
    for number, policy in enumerate(given[1:], 1):
        _require_alike(given[0], policy, f"Policies 0 and {number}")
    used = [policy for policy, share in zip(given, shares, strict=True) if share]
    agents, origin = [policy._agent for policy in used], used[0]._origin
    blueprint = {
        "observations": agents[0].observations.to_dict(),
        "actions": _actions(agents, mode).to_dict(),
        "parts": [agent.blueprint for agent in agents],
        "weights": shares[shares > 0].tolist(),
        "mode": mode,
    }
    state = {f"parts.{i}.{k}": v for i, a in enumerate(agents) for k, v in a.state_dict().items()}
    composite = restore_agent({"blueprint": blueprint, "weights": state | {"tau": agents[0].tau}})
    if len(used) > 1 and (doubt := _why_inexact(mode, _gamma(used[0]), composite.tau.item())):
        warnings.warn(f"{doubt} To improve on it, train with it as the prior.", stacklevel=2)
    steps = sum(policy._origin.get("steps", 0) for policy in used)
    origin = origin and {"config": origin["config"], "steps": steps}
    return Policy(composite.to(agents[0].device), origin=origin)


def _shares(weights: Iterable[float] | None, count: int) -> np.ndarray:
    try:
        shares = np.ones(count) if weights is None else np.array(list(weights), float)
    except (TypeError, ValueError):
        shares = np.zeros(0)
    if shares.shape != (count,) or not ((shares >= 0).all() and 0 < shares.sum() < math.inf):
        raise UserError(
            f"weights={weights!r}: give a finite number for each of the {count} policies, none "
            "below 0 and not all 0. The mode is the third argument."
        )
    return shares / shares.sum()


def _require_alike(first: Policy, second: Policy, names: str) -> None:
    one, other = first._agent, second._agent
    if one.observations != other.observations.in_dtypes_of(one.observations):
        readings = ["; ".join(map(describe, a.observations.leaves)) for a in (one, other)]
        raise UserError(
            f"{names} differ in their observations, or in the bounds or masks of those: "
            f"{readings[0]} against {readings[1]}. Train them on the same observation space, with "
            "the same env.frame_stack, env.action_mask and network.read_as."
        )
    if not _have_the_same_values(one.actions, other.actions):
        raise UserError(
            f"{names} differ in their actions' number or values: {one.actions.sizes} against "
            f"{other.actions.sizes}. Train them on the same action space and env.action_bins."
        )
    if _gamma(first) != _gamma(second):
        raise UserError(
            f"{names} have gamma={_gamma(first)} and gamma={_gamma(second)}. Train them with the "
            "same gamma."
        )
    if not math.isclose(one.tau.item(), other.tau.item(), rel_tol=1e-6):
        raise UserError(
            f"{names} have tau={one.tau.item():.6g} and tau={other.tau.item():.6g}. tau=auto ends "
            f"elsewhere in each run, so give them one number, such as tau={one.tau.item():.2g}."
        )
    if not _equal(_prior(one), _prior(other)):
        raise UserError(
            f"{names} have different priors. Train them with the same one, which must not be "
            "learned: prior=uniform, fixed or checkpoint, or your own. Offline, their data must "
            "hold the same actions."
        )


def _have_the_same_values(first: ActionSpec, second: ActionSpec) -> bool:
    if type(first) is not type(second) and first.sizes == second.sizes:
        first, second = first.factored(), second.factored()
    return _equal(first.to_dict(), second.to_dict())


def _gamma(policy: Policy) -> float | None:
    blueprint = policy._agent.blueprint
    own = blueprint.get("parts", [blueprint])[0].get("gamma")
    return policy._origin.get("config", {}).get("gamma") if own is None else own


def _prior(agent: Any) -> Any:
    if "parts" in agent.blueprint:
        return _prior(agent.parts[0])
    # A path only says where it came from, and probabilities are also among the weights, normalised.
    spec = {k: v for k, v in agent.blueprint["prior"].items() if k not in ("path", "probs")}
    return [spec, agent.prior.state_dict(), agent.blueprint.get("support")]


def _equal(first: Any, second: Any) -> bool:
    if isinstance(first, Mapping) and isinstance(second, Mapping):
        return first.keys() == second.keys() and all(_equal(first[k], second[k]) for k in first)
    if isinstance(first, list | tuple) and isinstance(second, list | tuple):
        return len(first) == len(second) and all(map(_equal, first, second))
    if isinstance(first, torch.Tensor) and isinstance(second, torch.Tensor):
        return torch.equal(first.cpu(), second.cpu())
    return type(first) is type(second) and first == second


def _actions(agents: list[SoftQ], mode: str) -> ActionSpec:
    """A weighted sum of sums over the dimensions is one too. A soft maximum of them is not."""
    actions = agents[0].actions
    count = math.prod(actions.sizes)
    is_alike = all(type(agent.actions) is type(actions) for agent in agents)
    # The stages of a sum are chosen without regard to the later ones' agreement. A list is exact.
    adds_up = mode == "and" and (count > MAX_ACTIONS or not isinstance(actions, StagedActions))
    if is_alike and (adds_up or len(agents) == 1):
        return actions
    if actions.index_shape and count > MAX_ACTIONS:
        raise UserError(
            f"An 'or', or a mix of heads, must list all {count:,} actions, and the limit is "
            f"{MAX_ACTIONS:,}. Use mode='and', or fewer env.action_bins."
        )
    return actions.listed()


def _why_inexact(mode: str, gamma: float | None, tau: float) -> str | None:
    if mode == "and":
        return "An 'and' is not exact: its Q is only an upper bound on that of the mean reward."
    if gamma is not None and gamma < 1 and tau:
        return f"This 'or' is not exact: that needs gamma=1 or tau=0, and gamma is {gamma}."
    return None
