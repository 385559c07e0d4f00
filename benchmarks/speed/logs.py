"""Time and peak memory from a log on disk to the offline learner's buffer.

python -m benchmarks.speed.logs [ROWS ...]
"""

import json
import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import h5py
import numpy as np
import pyarrow
import pyarrow.csv
import pyarrow.parquet

from softq_torch.datasets.sources import read_episodes, specs_of
from softq_torch.replay.buffer import SequenceBuffer
from softq_torch.replay.dataset import Dataset

RESULTS = Path(__file__).with_name("results") / "logs.json"
FILES = "log.csv", "log.parquet", "interleaved.parquet", "log.hdf5", "log.npz"
WIDTH, EPISODE_STEPS, ENVS = 4, 100, 10
ROW_BYTES = 4 * WIDTH + 8 + 4 + 2  # float32 observations and reward, an int64 action, two flags


def write(path: Path, count: int) -> None:
    rng, rows = np.random.default_rng(0), np.arange(count)
    episode, step = np.divmod(rows, EPISODE_STEPS)
    if path.stem == "interleaved":
        turn, step = np.divmod(rows // ENVS, EPISODE_STEPS)
        episode = turn * ENVS + rows % ENVS
    last = step == EPISODE_STEPS - 1
    observations = rng.standard_normal((count, WIDTH), np.float32).round(4)
    arrays = {
        "actions": rng.integers(4, size=count),
        "rewards": rng.random(count, np.float32).round(2),
        "terminals": last & (episode % 2 == 0),
        "timeouts": last & (episode % 2 == 1),
    }
    if path.suffix == ".npz":
        np.savez(path, observations=observations, **arrays)
    elif path.suffix == ".hdf5":
        with h5py.File(path, "w") as file:
            file.update(arrays, observations=observations)
    else:
        columns = {f"obs_{i}": observations[:, i] for i in range(WIDTH)}
        save = pyarrow.csv.write_csv if path.suffix == ".csv" else pyarrow.parquet.write_table
        save(pyarrow.table({"episode": episode, **columns, **arrays}), path)


def load(path: Path) -> SequenceBuffer:
    episodes = read_episodes(str(path), None)
    observations, actions = specs_of(episodes)
    dataset = Dataset.from_episodes(episodes, observations, actions)
    del episodes
    dataset.logged_actions(actions)
    buffer = SequenceBuffer.holding(dataset, observations.layout(len(actions)), seed=0, margin=15)
    dataset.fingerprint()
    return buffer


def memory(key: str) -> int:
    """Linux only. ``getrusage`` would count the peak of the parent too."""
    return 1024 * int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def measure(path: Path, small: Path, count: int) -> dict[str, float]:
    load(small)  # so that imports are not counted
    before, start = memory("VmRSS"), time.process_time()
    load(path)
    seconds, peak = time.process_time() - start, memory("VmHWM") - before
    return {"cpu_seconds": round(seconds, 2), "peak_ratio": round(peak / (count * ROW_BYTES), 2)}


if __name__ == "__main__":
    results = []
    for name in FILES:
        for count in [int(float(size)) for size in sys.argv[1:]] or [10**6, 10**7]:
            fresh = multiprocessing.get_context("spawn")
            with TemporaryDirectory() as folder, ProcessPoolExecutor(1, fresh) as process:
                write(path := Path(folder, name), count)
                write(small := Path(folder, f"small_{name}"), 1000)
                figures = process.submit(measure, path, small, count).result()
            results.append({"file": name, "rows": count, **figures})
            print(results[-1], flush=True)
    RESULTS.write_text(json.dumps(results, indent=1) + "\n")
