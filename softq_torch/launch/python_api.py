"""Training from Python or a notebook."""

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import gymnasium as gym
import numpy as np
from hydra import compose, initialize_config_dir
from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.types import Quote, QuotedString

from softq_torch.config.files import CONF_DIR, install_file_source
from softq_torch.config.job import Job
from softq_torch.config.launch import launch
from softq_torch.config.overrides import CHOICES, explaining_hydra_errors, prepare
from softq_torch.envs.recipe import FACTORY_ID
from softq_torch.errors import UserError
from softq_torch.policies.policy import Policy
from softq_torch.runs.checkpoints import load
from softq_torch.runs.trainer import Callback

Overrides = Sequence[str] | Mapping[str, Any]


def fit(
    env: str | Callable[..., gym.Env] | None = None,
    overrides: Overrides = (),
    callback: Callback | None = None,
) -> tuple[Policy, dict[str, Any]]:
    """Train as the command does, and return the policy and the results.

    Args:
        env: A Gymnasium id, or a function that returns a new env. ``None`` leaves it to the config.
        overrides: ``["total_steps=1e5", "target=retrace"]`` or ``{"total_steps": 1e5}``.
        callback: Gets ``step`` and the latest TensorBoard scalars, at every log and evaluation.
            Returning ``False`` stops the run as Ctrl-C does, so that it can be resumed.

    Returns:
        The last policy, and the content of ``result.json`` together with ``run_dir``.
    """
    if not (env is None or isinstance(env, str) or callable(env)):
        raise UserError("fit needs several envs, so pass an id or a function: lambda: MyEnv().")
    arguments = _as_arguments(overrides)
    if env is not None:
        arguments += _as_arguments({"env.id": env if isinstance(env, str) else FACTORY_ID})
    outcome = launch(compose_job(arguments), env if callable(env) else None, callback)
    return load(outcome.folder), {**outcome.result, "run_dir": str(outcome.folder)}


def compose_job(overrides: Sequence[str]) -> Job:
    install_file_source()
    prepared = prepare(overrides)
    with explaining_hydra_errors(prepared), _own_hydra():
        composed = compose("config", prepared, return_hydra_config=True)
        return Job.from_hydra(composed, composed.hydra, str(composed.hydra.run.dir))


@contextmanager
def _own_hydra() -> Iterator[None]:
    """The caller may be a Hydra application itself."""
    callers = GlobalHydra.instance().hydra
    GlobalHydra.instance().clear()
    try:
        with initialize_config_dir(str(CONF_DIR), job_name="train", version_base="1.3"):
            yield
    finally:
        GlobalHydra.instance().hydra = callers


def _as_arguments(overrides: Overrides) -> list[str]:
    if isinstance(overrides, str):
        raise UserError(f"overrides must be a list or a dictionary, such as {overrides.split()}.")
    if not isinstance(overrides, Mapping):
        return list(overrides)
    return [f"{k}={v if k in CHOICES and v else _literal(v)}" for k, v in overrides.items()]


def _literal(value: Any) -> str:
    """Write a Python value in Hydra's grammar."""
    match value:
        case None:
            return "null"
        case "auto":
            return "auto"
        case str() | os.PathLike():
            text = os.fspath(value).replace("${", "\\${")
            return QuotedString(text, Quote.single).with_quotes()
        case Mapping():
            return "{" + ",".join(f"{key}:{_literal(item)}" for key, item in value.items()) + "}"
        case list() | tuple() | np.ndarray():
            return "[" + ",".join(map(_literal, value)) + "]"
        case bool() | int() | float() | np.generic():
            return str(value)
    raise UserError(f"{value!r} cannot be stored in a config. Give it to the env in a factory.")
