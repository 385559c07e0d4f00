"""Whether a run can replay its episodes with other goals."""

from softq_torch.agent.settings import split
from softq_torch.config.schema import Config
from softq_torch.envs.facts import EnvFacts


def against_hindsight(config: Config, env: EnvFacts) -> str | None:
    """Return what it needs and the run lacks."""
    is_in_step = config.env.vectorization in ("sync", "subprocess", "ray")
    obstacles = {
        "a Dict observation with achieved_goal and desired_goal, and a method compute_reward": (
            not env.has_goals
        ),
        "env.vectorization=sync, subprocess or ray": not is_in_step,
        "env.asynchronous=false": config.env.asynchronous,
        "env.frame_stack=1": config.env.frame_stack > 1,
        "env.clip_rewards=false": config.env.clip_rewards,
        "network.memory=false": split(config.network)[0].memory,
    }
    return next(filter(obstacles.get, obstacles), None)
