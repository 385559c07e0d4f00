"""Check that a change which should alter no result gives the same weights as a commit does.

    python -m benchmarks.gate.same_weights [COMMIT]

Each learner and kind of head makes a few hundred updates, with both codes on this machine, since
another CPU rounds otherwise. The commit is HEAD unless one is named.
"""

import hashlib
import json
import logging
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import release

_COMMON = "total_steps=900 env.num_envs=3 eval.episodes=0 network.hidden_sizes=[32,32]"
_BATCHES = "learner.batch_size=4 learner.sequence_length=4"
_REPLAY = f"{_BATCHES} learner.warmup_steps=60 learner.update_every_steps=4"
_LOG = "dataset=tests/fixtures/format_1/data.npz"
_STORED = "env.id=tests.fixtures.envs:Stored"
_PENDULUM = "env.id=Pendulum-v1 env.max_episode_steps=20"

RUNS = {
    "default": _REPLAY,
    "plain head": f"{_REPLAY} network.head=plain tau=0.1 prior=ema learner.target_network=polyak",
    "unscaled image": f"{_REPLAY} experiment=minatar precision=fp32 network.layers=[[4,3,3]] "
    "network.pooled_channels=4",
    "factored, fined": f"{_REPLAY} {_STORED}Fined-v0 network.actions=factored",
    "staged, centred": f"{_REPLAY} {_PENDULUM}",
    "staged, charged": f"{_REPLAY} {_PENDULUM} prior=ema",
    "entities": f"{_REPLAY} {_STORED}Rows-v0 network.hidden_sizes=[8]",
    "gates": f"{_REPLAY} {_STORED}Window-v0",
    "explorer, memory": f"{_REPLAY} experiment=[sparse,memory]",
    "game": f"{_REPLAY} env.id=classic/tictactoe-v3",
    "filled replay": f"{_REPLAY} {_LOG}",
    "offline": f"{_BATCHES} {_LOG} learner=offline total_steps=3200 network.memory=true",
    "online": "learner=online total_steps=300",
}


def digests() -> dict[str, str]:
    """Of each run's last policy. They leave out the names, and the constants, of its tensors."""
    import softq_torch

    logging.getLogger("softq_torch").setLevel(logging.ERROR)
    found = {}
    for name, own in RUNS.items():
        with TemporaryDirectory() as folder:
            overrides = [*_COMMON.split(), *own.split(), f"hydra.run.dir={folder}"]
            policy, result = softq_torch.fit(None, overrides, quiet=True)
        assert result["updates"] >= 200, name
        tensors = [*policy._agent.parameters(), policy._agent.tau]
        found[name] = hashlib.sha256(b"".join(x.numpy().tobytes() for x in tensors)).hexdigest()
    return found


def digests_of(code: Path) -> dict[str, str]:
    script = f"import json, {__spec__.name} as own; print(json.dumps(own.digests()))"
    variables = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [code, release.ROOT]))}
    command = [sys.executable, "-P", "-c", script]
    printed = subprocess.check_output(command, env=variables, cwd=release.ROOT, text=True)
    return json.loads(printed.splitlines()[-1])


def differing(commit: str) -> list[str]:
    before, now = digests_of(release.checkout(commit)), digests_of(release.ROOT)
    return [name for name in RUNS if before[name] != now[name]]


if __name__ == "__main__":
    if names := differing(sys.argv[1] if sys.argv[1:] else "HEAD"):
        raise SystemExit(f"These runs end with other weights: {'; '.join(names)}.")
    print(f"All {len(RUNS)} runs end with the same weights.")
