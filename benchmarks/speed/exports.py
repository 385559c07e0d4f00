"""Time an export, and one call of the exported policy, in C and in ONNX Runtime.

python -m benchmarks.speed.exports
"""

import subprocess
import time
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import onnxruntime

import softq_torch
from softq_torch.exporting.c_file import export_c
from softq_torch.exporting.onnx import export_onnx

_CALLS = 5000
_MAIN = """
#include <stdio.h>
#include <time.h>
#include "policy.c"
int main(void) {
    float obs[SOFTQ_OBS_SIZE] = {0}, action[SOFTQ_ACTION_SIZE], sum = 0;
    const clock_t start = clock();
    for (int call = 0; call < CALLS; call++) {
        obs[call % SOFTQ_OBS_SIZE] = (float)(call % 7) / 7;
        if (softq_act(obs, action)) return 1;
        sum += action[0];
    }
    printf("%f %f", 1e6 * (clock() - start) / CLOCKS_PER_SEC / CALLS, sum);
}
"""


def measure(env_id: str, folder: Path) -> str:
    settings = {"total_steps": 500, "eval.episodes": 0, "hydra.run.dir": folder / env_id}
    agent = softq_torch.fit(env_id, settings, quiet=True)[0]._agent
    seconds = []
    for export, name in (export_c, "policy.c"), (export_onnx, "policy.onnx"):
        start = time.process_time()
        export(agent, folder / name)
        seconds.append(time.process_time() - start)
    (folder / "main.c").write_text(_MAIN)
    subprocess.run(["cc", "-O2", f"-DCALLS={_CALLS}", "main.c", "-lm"], cwd=folder, check=True)
    in_c = float(subprocess.check_output(folder / "a.out").split()[0])
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(folder / "policy.onnx", options)
    given = {"obs": np.zeros((1, *agent.observations.leaves[0].shape), np.float32)}
    start = time.process_time()
    for _ in range(_CALLS):
        session.run(["action"], given)
    in_onnx = 1e6 * (time.process_time() - start) / _CALLS
    return (
        f"| {env_id} | {seconds[0]:.1f} s | {seconds[1]:.1f} s | {in_c:.1f} µs | {in_onnx:.0f} µs |"
    )


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        for task in "CartPole-v1", "Pendulum-v1", "Hopper-v5":
            print(measure(task, Path(scratch)), flush=True)
