"""Training from Python or a notebook."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym

from softq_torch.config.job import compose_job
from softq_torch.config.overrides import Overrides, as_arguments
from softq_torch.envs.factories import factory_of
from softq_torch.envs.recipe import FACTORY_ID
from softq_torch.launch.isolation import isolated
from softq_torch.launch.start import launch
from softq_torch.policies.policy import Policy
from softq_torch.runs.checkpoints import load
from softq_torch.runs.trainer import Callback


def fit(
    env: str | gym.Env | Callable[..., gym.Env] | None = None,
    overrides: Overrides = (),
    callback: Callback | None = None,
    *,
    quiet: bool = False,
) -> tuple[Policy, dict[str, Any]]:
    """Train as the command does, and return the policy and the results.

    Args:
        env: A Gymnasium id, a function or class that makes a new env, or one env, which is then
            stepped alone and left open. ``None`` leaves it to the config. A PettingZoo game may be
            given in the same ways.
        overrides: ``["total_steps=1e5", "target=retrace"]`` or ``{"total_steps": 1e5}``. A
            dictionary may be nested, and may give a network, a prior or a wrapper as a class.
        callback: Gets ``step`` and the latest TensorBoard scalars, at every log and evaluation.
            Returning ``False`` stops the run as Ctrl-C does, so that it can be resumed. With a
            second parameter it also gets the run: ``set_attr``, ``get_attr``, ``call``, ``policy``.
        quiet: Print only warnings.

    Returns:
        The last policy, and the content of ``result.json`` together with ``run_dir``. With
        ``plan=true`` nothing is trained: the policy is ``None``, and the result has the ``plan``.
    """
    factory = factory_of(env, "fit")
    arguments = as_arguments(overrides)
    if env is not None:
        arguments += as_arguments({"env.id": env if isinstance(env, str) else FACTORY_ID})
    with isolated():
        outcome = launch(compose_job(arguments), factory, callback, quiet)
        policy: Any = None if outcome.result["status"] == "planned" else load(outcome.folder)
        return policy, {**outcome.result, "run_dir": str(outcome.folder)}
