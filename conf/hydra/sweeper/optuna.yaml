# Tune the settings for the highest final return.
_target_: hydra_plugins.softq.OptunaSweeper
n_trials: 20  # Trials in the whole study, with those of earlier commands.
n_jobs: null  # Trials at a time. null is one, or with a launcher as many as fit this machine's cores.
seed: 0  # Of the sampler.
params: null  # Keys and their ranges, for tuning that is kept in a file.
