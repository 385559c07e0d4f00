"""CPU microseconds a step of ``experiment=memory``, in short episodes and late in a very long one.

python -m benchmarks.speed.long_episodes
"""

from benchmarks.speed.idle import pace

if __name__ == "__main__":
    settings = "experiment=memory", "env.num_envs=2", "compile=false"
    for length in 50, 100_000:
        cost = pace(1, length, 200_000, *settings, skipped=160_000)
        print(f"Episodes of {length:,} steps: {cost:.0f} µs a step")
