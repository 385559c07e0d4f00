defaults:
  - _self_
  - target: soft_q_lambda
  - prior: auto
  - behavior: persistent
  - network: auto
  - learner: replay
  - experiment: null
  - hydra_settings

total_steps: 100_000  # Environment steps, summed over the envs. Every interval is in this unit.
seed: 0  # The same seed gives the same weights on a CPU.
gamma: auto  # The discount. auto races a long horizon against a short one where it can, and is otherwise the long one.
tau: auto  # The temperature in the env's reward units. 0 is hard Q-learning; auto adapts it.

auto_gamma:
  long: 0.995  # The discount that acts first.
  short: 0.95  # The one that takes over if its policy earns more, undiscounted.
  short_lam: 0.6  # The short horizon's highest λ, unless you set the target or its λ. null is the long one's.

auto_tau:
  target_kl: 0.7  # The KL to the prior that tau=auto aims for, as a share of the greedy policy's.
  min: 0.01  # The lowest automatic tau, as a multiple of the typical reward.
  max: 0.1  # The first and highest, which falls geometrically to the lowest. Unless it is given, a race raises it to 0.3.
  charge_kl: false  # Charge the KL under prior=auto too, as under every other prior.

env:
  id: CartPole-v1  # Any Gymnasium or PettingZoo id, or module:Id. null to learn from a data set alone.
  kwargs: {}  # Arguments for the env's constructor.
  num_envs: 16  # Copies of the env that are stepped together.
  vectorization: sync  # subprocess pays for slow envs, and ray spreads them over a cluster; native is the env's own vector form, and envpool EnvPool's.
  start_method: auto  # How a subprocess starts: fork, or spawn, which a simulator on a GPU needs. auto forks on Linux unless there is a GPU.
  wrappers: []  # Wrapper classes, innermost first: a dotted name, or a _target_ with arguments.
  max_episode_steps: null  # A step limit, in place of the env's own.
  time_limit: auto  # At a truncation the target bootstraps, or the task ends. auto ends it only if the observation counts the episode's steps.
  action_bins: null  # Evenly spaced values for each dimension of a Box action. null is every whole number, or 1,331 amounts.
  max_rows: null  # The longest that a Sequence or a Graph's nodes can be. null is the number of actions where they number the rows, and else a guess from the first steps.
  max_edges: null  # The most edges that a Graph can have. null is a guess from the first steps.
  actions_pick_rows: auto  # Whether Discrete action i picks row i of a table or a list. auto guesses from their numbers.
  frame_stack: 1  # How many recent frames make an observation. Replay stores each frame once.
  clip_rewards: false  # Learn from rewards clipped to ±1. Logged returns stay raw.
  reward_weights: null  # For a reward that is a vector, the weight of each part.
  action_mask: auto  # Where legal actions are marked: obs.KEY, info.KEY, method.NAME, or off.
  normalizers: skip  # Go round wrappers that scale by running statistics, such as NormalizeObservation, or keep them.
  index_kwarg: null  # The argument under which each copy gets a number of its own, for a port or a folder.
  restarts: 0  # How many times in a run a copy that raises, dies or hangs is replaced.
  timeout_seconds: null  # How long a step or a reset may take before its copy counts as failed.
  asynchronous: false  # With subprocess or ray, no copy waits for the others or for the learner. A seed then no longer fixes the weights.

constraints: {}  # Limits on the mean of an episode's sum of a number in info, or of a log's column, such as constraints.hours=5.

game:
  kind: auto  # A team learns and scores its agents' joint return, rivals are scored one seat at a time, and independent agents by their mean return.
  opponent: null  # Who has all seats but one in training: a run, or the dotted name of a function. null is self-play.

network:
  head: auto  # Where V comes from: a separate network, a shared one, or plain Q with no V.
  normalize_observations: true  # Standardise vectors, and scale images by their peaks.
  scale_values: true  # Fit the scale of the network's outputs to the rewards.
  gate_inputs: true  # With a replay and 16 inputs or more, turn down those that do not help while the targets are mostly noise.
  memory: false  # Also read traces of the episode's earlier observations and actions.
  actions: auto  # joint lists all combinations of an action's dimensions, and staged chooses one after another, from coarse to fine.
  read_as: auto  # Read a Box as a vector, an image, categories or a set of entities. For a Dict, also {board: image}.

dataset: null  # Logged steps to learn from, or to fill the replay with: .csv, .jsonl, .parquet, .hdf5, .npz or Minari.
init_from: null  # A run's folder or a checkpoint, whose network, weights and scales a new run starts from.
resume: null  # A run's folder to continue, or auto: continue hydra.run.dir if it holds a run.
plan: false  # Print what was declared, read and guessed of the env or the log, and stop.

dataset_format:
  columns: {}  # The file's names where they differ from ours: {reward: profit, obs: [price, stock]}.
  decimal: auto  # point or comma, for a CSV file that could be read either way.
  encoding: auto  # A CSV file's encoding, such as cp1250, where it is not found by itself.
  episodes: auto  # single makes each row an episode. terminated or truncated says how an episode ends where no column does.

eval:
  every_steps: 10_000  # 0 leaves only the final evaluation.
  episodes: auto  # Whole episodes in each evaluation. auto is up to 20, within about half as many steps as training takes. With 0 there is none, and no env is made for one.
  greedy: true  # Take the policy's most likely action; false draws from the policy.
  epsilon: 0.0  # The chance of a random action.
  max_episode_steps: 10_000  # Where an episode is stopped if the env has no step limit.
  video: false  # Put an episode in TensorBoard at each evaluation.
  env_kwargs: {}  # Laid over env.kwargs in evaluation: a test split, a harder level.
  opponent: random  # Who has the other seats of a game: random, a run, or the dotted name of a function. With a game.opponent, it is that one unless you set it.
  held_out: 0.2  # With a log and no env, the share of its episodes that is kept for estimating the policy's return.
  stop_at_return: null  # The run finishes at the first evaluation whose mean reaches this, if it does on other episodes too.
  baseline: null  # What the last policy is compared with: a run, or the dotted name of a function from one observation to an action.
  margin: null  # The command exits with code 4 unless the policy is known to be at most this much worse than the baseline.

checkpoint:
  every_steps: 50_000  # 0 leaves only the final checkpoint.
  replay: true  # Save the replay too, which an exact resume needs.
  keep: 0  # How many of the latest checkpoints' policies are kept, as step-N.pt.

log:
  every_steps: 1_000  # How often scalars go to TensorBoard. 0 leaves only the final ones.
  csv: false  # Also write every scalar to the run's progress.csv.
  info: []  # Names of numbers in the env's info to log, such as [cost, parts.speed].
  group: null  # The name of this run's settings in a report.

device: auto  # cpu, cuda or cuda:N. auto takes CUDA where there is one, unless the network is small.
threads: 1  # PyTorch's CPU threads. More pay only for large networks on idle cores.
compile: auto  # Compile the update. auto does in a run of 30,000 updates or more, if there is a C++ compiler, but not for images on a CPU.
debug: false  # Record and compile nothing, so that a breakpoint or a print in a network or a target is reached at each update.
precision: fp32  # bf16 runs the hidden layers in bfloat16. Targets stay in float32. auto is bf16 where the hardware has it.
