"""How to make one env."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import gymnasium as gym

from softq_torch.envs import registry
from softq_torch.envs.costs import SIXTH, WeightedReward, with_cost_in_info
from softq_torch.envs.faults import SharedState
from softq_torch.envs.foreign import NEW_API, Lent, as_env
from softq_torch.envs.games.parallel import TupleGame
from softq_torch.envs.games.turns import Opponent, Turns
from softq_torch.envs.normalizers import OBSERVATIONS, REWARDS, without_normalizers
from softq_torch.errors import UserError
from softq_torch.support.components import as_spec, construct

FACTORY_ID = "<factory>"


@dataclass(frozen=True)
class EnvRecipe:
    """The ``env`` section of a config. ``factory`` stands in for the id, and ``only`` for both."""

    id: str
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    num_envs: int = 1
    vectorization: Literal["sync", "subprocess", "ray", "native", "envpool"] = "sync"
    start_method: Literal["auto", "fork", "spawn"] = "auto"
    wrappers: Sequence[Mapping[str, Any] | str] = ()
    max_episode_steps: int | None = None
    action_bins: int | None = None
    max_rows: int | None = None
    max_edges: int | None = None
    actions_pick_rows: bool | Literal["auto"] = "auto"
    frame_stack: int = 1
    clip_rewards: bool = False
    action_mask: str = "auto"
    index_kwarg: str | None = None
    restarts: int = 0
    timeout_seconds: float | None = None
    asynchronous: bool = False
    normalizers: Literal["skip", "keep"] = "skip"
    logged_info: Sequence[str] = ()
    game_kind: str = "auto"
    is_of_tuples: bool = False  # the env is a game, with a part of each Tuple for each agent
    opponent: Callable[[], Opponent] | None = None  # makes the one that training plays against
    sums_info: bool = False  # over each episode
    limits: Mapping[str, float] = field(default_factory=dict)  # on numbers in info
    reward_weights: Sequence[float] | None = None
    factory: Callable[..., gym.Env] | None = None
    only: gym.Env | None = None
    seed: int = 0  # of the global generators in a copy's own process, while it is made
    first_index: int = 0
    is_single: bool = False  # the run needs one copy in all, and there may be no second
    is_for_scoring: bool = False
    shared: SharedState = field(default_factory=SharedState, compare=False)

    @property
    def has_workers(self) -> bool:
        return self.vectorization in ("subprocess", "ray")

    @property
    def is_costly(self) -> bool:
        """Whether a copy takes a process, a port or a licence, so that none is made in vain."""
        is_scarce = bool(self.index_kwarg) or self.is_single
        return self.has_workers or (self.vectorization == "sync" and is_scarce)

    @property
    def is_registered(self) -> bool:
        return self.factory is None and self.id != FACTORY_ID

    def make(self, index: int | None = None, **more_kwargs: Any) -> gym.Env:
        """Return one env with its wrappers, in its own spaces."""
        return self.wrap(self.make_base(index, **more_kwargs))

    def wrap(self, env: gym.Env) -> gym.Env:
        if SIXTH in self.limits:
            env = with_cost_in_info(env)
        for wrapper in self.wrappers:
            env = construct(as_spec(wrapper), gym.Wrapper, "env.wrappers", env)
        if self.reward_weights:
            env = WeightedReward(env, self.reward_weights)
        if self.max_episode_steps:
            env = gym.wrappers.TimeLimit(env, self.max_episode_steps)
        signals = [REWARDS] * self.is_for_scoring
        if self.normalizers == "skip":
            signals = [OBSERVATIONS, REWARDS]
        env = without_normalizers(env, signals, is_lent=self.only is not None)
        env = Turns(TupleGame(env)) if self.is_of_tuples else env
        if isinstance(game := env.unwrapped, Turns) and not self.is_for_scoring:
            game.shares_rewards = self.game_kind == "team"
            game.opponent = self.opponent() if self.opponent else None
        return env

    def has_step_limit(self) -> bool:
        registered = self.is_registered and registry.find_spec(self.id).max_episode_steps
        return bool(self.max_episode_steps or registered)

    def make_base(self, index: int | None = None, **more_kwargs: Any) -> gym.Env:
        if self.only is not None:
            return Lent(self.only)
        kwargs = {**copy.deepcopy(dict(self.kwargs)), **more_kwargs}
        if self.index_kwarg:  # a value in env.kwargs, such as a first port, is where they start
            own = self.first_index if index is None else index
            kwargs[self.index_kwarg] = kwargs.get(self.index_kwarg, 0) + own
        if self.factory is not None:
            return as_env(_call(self.factory, kwargs), "The env given to fit")
        if self.id == FACTORY_ID:
            raise UserError(
                "This run's env came from a Python factory, which is not stored. "
                "Pass the factory to softq_torch.fit again, or use softq_torch.load."
            )
        spec = registry.find_spec(self.id)
        if self.max_episode_steps:
            kwargs["max_episode_steps"] = -1  # ours replaces the registered limit
        try:
            return registry.adapt(gym.make(spec.id, disable_env_checker=True, **kwargs), spec)
        except gym.error.DependencyNotInstalled as error:
            raise registry.missing_dependency(self.id, error) from None
        except TypeError as error:
            if unknown := [k for k in kwargs if f"unexpected keyword argument '{k}'" in str(error)]:
                name = unknown[0]
                key = "index_kwarg=" if name == self.index_kwarg else "kwargs."
                value = "" if name == self.index_kwarg else f"={kwargs[name]}"
                raise UserError(
                    f"env.{key}{name}{value}: {self.id} takes no such argument. Check its "
                    "spelling against the env's constructor."
                ) from None
            if "gymnasium.Env" in str(error):
                raise UserError(
                    f"env.id={self.id}: {str(error).split('. ')[0]}. {NEW_API}"
                ) from None
            raise


def _call(factory: Callable[..., Any], kwargs: dict[str, Any]) -> Any:
    try:
        inspect.signature(factory).bind(**kwargs)
    except TypeError as error:
        raise UserError(
            f"The env {getattr(factory, '__name__', factory)} cannot be made with "
            f"env.kwargs={kwargs}: {error}. It gets those as its keyword arguments, as in "
            "lambda size: Maze(size) with env.kwargs.size=5, and its index under env.index_kwarg."
        ) from None
    except ValueError:  # a compiled class has no signature
        pass
    return factory(**kwargs)
