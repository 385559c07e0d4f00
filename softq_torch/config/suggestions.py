"""Guessing which of our keys was meant."""

import difflib
from collections.abc import Iterable

from softq_torch.config.keys import known_keys

# Stable-Baselines3's names, as in docs/from_sb3.md, and those of its zoo's files.
_OURS = {
    "env": "env.id",
    "env_id": "env.id",
    "env_kwargs": "env.kwargs",
    "env_wrapper": "env.wrappers",
    "policy": "network",
    "policy_kwargs": "network.hidden_sizes",
    "net_arch": "network.hidden_sizes",
    "features_extractor_class": "network._target_",
    "learning_rate": "learner.lr",
    "optimizer_class": "learner.optimizer",
    "optimizer_kwargs": "learner.optimizer",
    "activation_fn": "network._target_",
    "normalize_images": "network.normalize_observations",
    "stats_window_size": "log.every_steps",
    "learning_starts": "learner.warmup_steps",
    "train_freq": "learner.update_every_steps",
    "gradient_steps": "learner.update_every_steps",
    "n_steps": "target=n_step with target.n",
    "target_update_interval": "learner.target_network=hard with learner.target_period_steps",
    "exploration_initial_eps": "behavior.epsilon_start",
    "exploration_final_eps": "behavior.epsilon_end",
    "exploration_fraction": "behavior.decay_fraction",
    "tensorboard_log": "hydra.run.dir",
    "normalize": "network.normalize_observations",
    "VecNormalize": "network.normalize_observations",
    "n_envs": "env.num_envs",
    "make_vec_env": "env.num_envs",
    "vec_env_cls": "env.vectorization",
    "SubprocVecEnv": "env.vectorization",
    "n_stack": "env.frame_stack",
    "VecFrameStack": "env.frame_stack",
    "EvalCallback": "eval.every_steps",
    "eval_freq": "eval.every_steps",
    "n_eval_episodes": "eval.episodes",
    "deterministic": "eval.greedy",
    "StopTrainingOnRewardThreshold": "eval.stop_at_return",
    "reward_threshold": "eval.stop_at_return",
    "CheckpointCallback": "checkpoint.every_steps with checkpoint.keep",
    "save_freq": "checkpoint.every_steps",
    "log_interval": "log.every_steps",
    "total_timesteps": "total_steps",
    "n_timesteps": "total_steps",
    "save_replay_buffer": "checkpoint.replay",
    "reset_num_timesteps": "resume",
    "set_parameters": "init_from",
    "action_masks": "env.action_mask",
}
_NO_KEY = {
    "optimize_memory_usage": " Drop it: each observation is always stored once.",
    "replay_buffer_class": " Drop it: the replay always holds sequences.",
    "replay_buffer_kwargs": " Drop it: the replay always holds sequences.",
    "verbose": " Drop it. For a silent run, use softq_torch.fit(..., quiet=True).",
}


def suggestion(key: str, siblings: Iterable[str] | None = None) -> str:
    """Return a sentence to add to the refusal of an unknown key, or nothing.

    ``siblings`` are the names that its section takes, where that depends on the option chosen.
    """
    name = key.rpartition(".")[2]
    if name in _NO_KEY:
        return _NO_KEY[name]
    if name in _OURS:
        return f" Did you mean {_OURS[name]}?"
    others = [known for known in known_keys() if known != key]
    if elsewhere := [known for known in others if known.rpartition(".")[2] == name]:
        return f" Did you mean {' or '.join(elsewhere)}?"
    return did_you_mean(key, others) if siblings is None else did_you_mean(name, siblings)


def did_you_mean(word: str, known: Iterable[str]) -> str:
    near = difflib.get_close_matches(word.lower(), list(known), n=2)
    return f" Did you mean {' or '.join(near)}?" if near else ""
