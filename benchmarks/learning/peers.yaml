# The tuned values of RL Baselines3 Zoo (DLR-RM/rl-baselines3-zoo, commit 22e3ff2).
dqn:
  CartPole-v1:
    {n_timesteps: 50000, learning_rate: 0.0023, batch_size: 64, buffer_size: 100000,
     learning_starts: 1000, gamma: 0.99, target_update_interval: 10, train_freq: 256,
     gradient_steps: 128, exploration_fraction: 0.16, exploration_final_eps: 0.04,
     policy_kwargs: {net_arch: [256, 256]}}
  Acrobot-v1:
    {n_timesteps: 100000, learning_rate: 0.00063, batch_size: 128, buffer_size: 50000,
     learning_starts: 0, gamma: 0.99, target_update_interval: 250, train_freq: 4,
     gradient_steps: -1, exploration_fraction: 0.12, exploration_final_eps: 0.1,
     policy_kwargs: {net_arch: [256, 256]}}
  MountainCar-v0:
    {n_timesteps: 120000, learning_rate: 0.004, batch_size: 128, buffer_size: 10000,
     learning_starts: 1000, gamma: 0.98, target_update_interval: 600, train_freq: 16,
     gradient_steps: 8, exploration_fraction: 0.2, exploration_final_eps: 0.07,
     policy_kwargs: {net_arch: [256, 256]}}
ppo:
  CartPole-v1:
    {n_timesteps: 100000, n_envs: 8, n_steps: 32, batch_size: 256, gae_lambda: 0.8, gamma: 0.98,
     n_epochs: 20, ent_coef: 0.0, learning_rate: 0.001, clip_range: 0.2,
     linear_decay: [learning_rate, clip_range]}
  Acrobot-v1:
    {n_timesteps: 1000000, n_envs: 16, normalize: true, n_steps: 256, gae_lambda: 0.94,
     gamma: 0.99, n_epochs: 4, ent_coef: 0.0}
  MountainCar-v0:
    {n_timesteps: 1000000, n_envs: 16, normalize: true, n_steps: 16, gae_lambda: 0.98,
     gamma: 0.99, n_epochs: 4, ent_coef: 0.0}
