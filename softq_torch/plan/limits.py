"""Whether a run can hold its costs to their limits."""

from softq_torch.config.schema import Config
from softq_torch.envs.facts import EnvFacts
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError
from softq_torch.replay.dataset import Episodes, bad_data


def require_room_for_limits(
    config: Config, recipe: EnvRecipe | None, env: EnvFacts | None, episodes: Episodes | None
) -> None:
    obstacles = {
        "that learner. Use learner=replay or offline": "batch_size" not in config.learner,
        "a game. Put a fine in its reward": env and env.game,
        "eval.stop_at_return, which ignores them. Drop it": config.eval.stop_at_return is not None,
        "eval.episodes=0, since evaluations measure the costs": recipe and not config.eval.episodes,
        "one env object. Give fit a function that makes a new one": recipe
        and recipe.only is not None,
    }
    for obstacle in filter(obstacles.get, obstacles):
        raise UserError(f"constraints cannot be used with {obstacle}.")
    if episodes and "costs" not in episodes.steps:
        raise bad_data(
            episodes.source,
            f"constraints needs a column for each of: {', '.join(config.limits)}. The columns that "
            f"have no other use are: {', '.join(episodes.unused) or 'none':.300}.",
        )
