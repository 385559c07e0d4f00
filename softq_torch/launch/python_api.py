"""Training from Python or a notebook."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import gymnasium as gym

from softq_torch.config.job import compose_job
from softq_torch.config.overrides import Overrides, as_arguments
from softq_torch.envs.foreign import Lent, as_env
from softq_torch.envs.games.turns import is_a_game
from softq_torch.envs.recipe import FACTORY_ID
from softq_torch.errors import UserError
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
        The last policy, and the content of ``result.json`` together with ``run_dir``.
    """
    factory = env if callable(env) and not isinstance(env, gym.Env) else None
    if is_a_game(env):
        factory = _copying(env)
    if not (env is None or isinstance(env, str) or factory):
        factory = _lending(as_env(env, "The env given to fit"))
    arguments = as_arguments(overrides)
    if env is not None:
        arguments += as_arguments({"env.id": env if isinstance(env, str) else FACTORY_ID})
    with isolated():
        outcome = launch(compose_job(arguments), factory, callback, quiet)
        return load(outcome.folder), {**outcome.result, "run_dir": str(outcome.folder)}


def _copying(game: Any) -> Callable[..., Any]:
    def copied() -> Any:
        try:
            return deepcopy(game)
        except Exception as error:
            raise UserError(
                f"The game given to fit cannot be copied ({error}). Give its class, or a function "
                "that makes one."
            ) from None

    return copied


def _lending(env: gym.Env) -> Callable[..., gym.Env]:
    def lend(**kwargs: Any) -> gym.Env:
        if kwargs:
            raise UserError(f"env.kwargs={kwargs} comes too late for an env that is already made.")
        return Lent(env)

    return lend
