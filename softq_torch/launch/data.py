"""From a config to its spaces and its data set."""

from softq_torch.config.schema import Config
from softq_torch.envs.inspection import Specs, inspect_env
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.replay.dataset import Dataset
from softq_torch.replay.sources import read_episodes, specs_of


def spaces_and_data(
    config: Config, recipe: EnvRecipe | None, read_data: bool
) -> tuple[Specs, Dataset | None]:
    if config.dataset is None or not read_data:
        assert recipe is not None
        return inspect_env(recipe), None
    episodes = read_episodes(config.dataset, config.env.action_bins)
    specs = inspect_env(recipe) if recipe else specs_of(episodes)
    dataset = Dataset.from_episodes(episodes, *specs)
    if config.env.clip_rewards:
        dataset.steps["rewards"] = dataset.steps["rewards"].clip(-1, 1)
    return specs, dataset
