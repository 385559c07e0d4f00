app_name: softq_torch.train
header: Train an entropy-regularised Q-network. With no arguments, Soft Q(lambda) solves CartPole-v1.
footer: --cfg job prints the config that a command would use, and --hydra-help lists Hydra's flags.
template: |
  ${hydra.help.header}

  Usage: python -m softq_torch.train [-m] [GROUP=OPTION ...] [KEY=VALUE ...]

  Examples:
    python -m softq_torch.train env.id=Acrobot-v1 total_steps=2e5
    python -m softq_torch.train target=retrace target.lam=0.8 tau=0.05
    python -m softq_torch.train resume=RUN_DIR total_steps=1e6
    python -m softq_torch.train -m seed=1,2,3 target=one_step,soft_q_lambda hydra/launcher=joblib

  Groups:
  $APP_CONFIG_GROUPS
  Main keys:
    env.id            Any Gymnasium id, or module:Id for your own.
    env.num_envs      Copies of the env that are stepped together.
    total_steps       Environment steps, summed over the envs. Every interval is in this unit.
    gamma             The discount.
    tau               The temperature. 0 is hard Q-learning; auto adapts it.
    seed              The same seed gives the same weights on a CPU.
    device            auto, cpu, cuda or cuda:N.
    eval.every_steps  How often to evaluate. 0 leaves only the final evaluation.
    resume            A run's folder to continue, or auto: continue what the output folder holds.
    hydra.run.dir     The run's folder. By default a new one under outputs/.

  Sweeps, with -m:
    hydra.sweep.dir   The sweep's folder.
    hydra/launcher    joblib, ray, slurm or submitit_local. By default jobs run in sequence.
    hydra/sweeper     grid, or optuna to tune.

  Every key, with its value:
  $CONFIG
  ${hydra.help.footer}
