"""From a config to its spaces and its data set."""

from collections.abc import Callable

from softq_torch.config.schema import Config
from softq_torch.envs.inspection import Specs
from softq_torch.logs.sources import read_episodes, specs_of
from softq_torch.logs.table import LogFormat
from softq_torch.replay.dataset import Dataset
from softq_torch.spaces.actions import ActionSpec


def spaces_and_data(
    config: Config, of_env: Specs | None, read_data: bool, number: Callable[[Specs], ActionSpec]
) -> tuple[Specs, Dataset | None]:
    if config.dataset is None or not read_data:
        assert of_env is not None
        return (of_env[0], number(of_env)), None
    log_format = LogFormat(**config.dataset_format.model_dump())
    episodes = read_episodes(config.dataset, config.env.action_bins, log_format, of_env)
    specs = of_env or specs_of(episodes)
    specs = specs[0], number(specs)
    dataset = Dataset.from_episodes(episodes, *specs)
    if config.env.clip_rewards:
        dataset.steps["rewards"].clip(-1, 1, out=dataset.steps["rewards"])
    return specs, dataset
