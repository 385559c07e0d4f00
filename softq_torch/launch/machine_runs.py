"""The whole runs of the machine's check: moved between devices, and timed beside the CPU."""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch

from softq_torch.errors import UserError
from softq_torch.launch.python_api import fit

# A few seconds of each on a CPU, most of them after the warm-up.
TIMED = {
    "MinAtar": "experiment=minatar total_steps=12000",
    "Pong": "experiment=atari env.id=ALE/Pong-v5 total_steps=3000",
    "HalfCheetah": "env.id=HalfCheetah-v5 total_steps=12000",
}
_LEG = 400  # steps on each device


def moved(learner: str, device: torch.device) -> str:
    with TemporaryDirectory() as folder:
        settings: dict[str, Any] = {"learner": learner, "hydra.run.dir": Path(folder, "run")}
        settings |= {"eval.episodes": 0, "eval.held_out": 0}
        if learner == "offline":
            rows = np.random.default_rng(0).integers(2, size=(200, 4))
            settings["dataset"] = log = Path(folder, "log.csv")
            np.savetxt(log, rows, "%d", ",", header="obs_0,action,reward,done", comments="")
        places = []
        for legs, place in enumerate([str(device), "cpu", str(device)], 1):
            _, result = fit(None, settings | {"device": place, "total_steps": legs * _LEG})
            if result["status"] != "finished":
                raise RuntimeError(f"the run ended as {result['status']} on {result['device']}")
            settings = {"resume": result["run_dir"]}
            places.append(result["device"])
    return f"it ran on {', '.join(places)}"


def speed_beside_the_cpu(task: str, device: torch.device) -> str:
    speeds = []
    for place in dict.fromkeys([str(device), "cpu"]):
        with TemporaryDirectory() as folder:
            keys = f"{TIMED[task]} device={place} eval.episodes=0 learner.warmup_steps=500"
            try:
                _, result = fit(None, [*keys.split(), "compile=false", f"hydra.run.dir={folder}"])
            except UserError as error:
                if "pip install" not in str(error):
                    raise
                return f"not timed. {error}"
        speeds.append(f"{result['steps'] / result['train_seconds']:,.0f} steps a second on {place}")
    return ", and ".join(speeds)
