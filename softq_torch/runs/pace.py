"""Telling the user when a run spends its time in waiting for the env."""

from softq_torch.envs.recipe import EnvRecipe

_SHARE = 0.6
_SECONDS_TO_BE_SURE = 1.0
# Below this for each step of each copy, a process for each would cost about what it saves.
_SLOW_STEP_SECONDS = 5e-4


def slow_env_hint(recipe: EnvRecipe, env_seconds: float, seconds: float, steps: int) -> str | None:
    """``env_seconds`` of ``seconds`` went into ``steps``."""
    if env_seconds < max(_SHARE * seconds, _SECONDS_TO_BE_SURE, _SLOW_STEP_SECONDS * steps):
        return None
    if recipe.num_envs == 1:
        remedy = (
            "Several copies can step at once, with env.num_envs and env.vectorization=subprocess"
        )
    elif not recipe.is_apart:
        remedy = "env.vectorization=subprocess steps its copies at the same time"
    elif not recipe.asynchronous:
        remedy = "With env.asynchronous=true, no copy waits for a slower one or for the learner"
    else:
        remedy = "Raise env.num_envs, on a cluster with env.vectorization=ray if the cores are full"
    return (
        f"The env takes {min(env_seconds / seconds, 1):.0%} of this run's time, "
        f"{1000 * env_seconds / steps:.3g} ms a step. {remedy}. experiment=few_steps learns more "
        "from each step."
    )
