"""Choosing how a recipe's envs are made."""

from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.native import EnvPoolVectorEnv, NativeVectorEnv
from softq_torch.envs.vector.parallel import ParallelVectorEnv
from softq_torch.envs.vector.sync import VectorEnv
from softq_torch.spaces.actions import ActionSpec
from softq_torch.spaces.observations import ObservationSpec

_KINDS = {
    "sync": VectorEnv,
    "subprocess": ParallelVectorEnv,
    "ray": ParallelVectorEnv,
    "native": NativeVectorEnv,
    "envpool": EnvPoolVectorEnv,
}


def make_envs(recipe: EnvRecipe, observations: ObservationSpec, actions: ActionSpec) -> VectorEnv:
    return _KINDS[recipe.vectorization](recipe, observations, actions)
