"""One copy of an env, as the process that holds it sees it."""

from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from typing import Any
from weakref import WeakValueDictionary

import numpy as np

from softq_torch.envs import registry
from softq_torch.envs.episodes import ReplayableEpisodes
from softq_torch.envs.faults import Timed, can_interrupt
from softq_torch.envs.fingerprints import of_attributes
from softq_torch.envs.foreign import layers_of
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.spaces_watch import require_actions
from softq_torch.errors import UserError
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.support.global_streams import seed_globals

# By the identity of the env, which its user keeps alive.
_in_use: "WeakValueDictionary[int, EnvInstance]" = WeakValueDictionary()


class EnvInstance:
    """Its methods, and after :meth:`open` those of its episodes, are what a worker can be asked."""

    def __init__(self, recipe: EnvRecipe, index: int) -> None:
        self._recipe = recipe
        if recipe.has_workers:
            if recipe.is_registered:
                registry.find_spec(recipe.id)  # its module may import PyTorch
            seed_globals(int(np.random.SeedSequence([recipe.seed, index]).generate_state(1)[0]))
        try:
            self._base = recipe.make_base(index)
        except Exception as error:
            if (_in_use or index) and not recipe.index_kwarg:
                error.add_note(
                    "If it can exist only once, set env.num_envs=1 eval.episodes=0. If each copy "
                    "needs a port or a folder of its own, set env.index_kwarg."
                )
            raise
        self._identity = id(layers_of(self._base)[-1] if recipe.only is None else self)
        if self._identity in _in_use:
            raise UserError(
                f"{recipe.id} gave an env that is already in use. Make a new one at each call, or "
                "give the one env itself to softq_torch.fit."
            )
        try:
            self.env = recipe.wrap(self._base)
        except BaseException:
            self._base.close()
            raise
        if recipe.timeout_seconds and can_interrupt():
            self.env = Timed(self.env, recipe.timeout_seconds)
        _in_use[self._identity] = self

    def answer(self, method: str, *arguments: Any) -> Any:
        return getattr(self if hasattr(self, method) else self.episodes, method)(*arguments)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call it in this process with the env, the env without our wrappers, and the recipe."""
        return function(self.env, self._base, self._recipe, *arguments)

    def open(self, observations: ObservationSpec, actions: ActionSpec) -> None:
        require_actions(self.env, actions, self._recipe)
        self.episodes = ReplayableEpisodes(self.env, self._recipe, observations, actions)

    def get_attr(self, name: str) -> Any:
        if (holder := self._holder(name)) is None:
            raise UserError(f"{self._recipe.id} and its wrappers have no attribute {name!r}.")
        return getattr(holder, name)

    def set_attr(self, name: str, value: Any) -> bool:
        """Return whether there was such an attribute."""
        holder = self._holder(name)
        setattr(layers_of(self.env)[-1] if holder is None else holder, name, _own(value))
        return holder is not None

    def call(self, name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple[Any, bool]:
        """Return the result, and whether the env's attributes changed."""
        method, before = self.get_attr(name), of_attributes(self.env)
        return method(*_own(args), **_own(kwargs)), of_attributes(self.env) != before

    def close(self) -> None:
        _in_use.pop(self._identity, None)
        self.env.close()

    def _holder(self, name: str) -> Any:
        layers = layers_of(self.env)
        # A wrapper that passes on what it lacks would be set in place of the env.
        owners = (each for each in layers if name in dir(each))
        return next(owners, layers[-1] if hasattr(layers[-1], name) else None)


def _own(value: Any) -> Any:
    """Copies in one process must no more share a value than those in several."""
    with suppress(Exception):
        return deepcopy(value)
    return value
