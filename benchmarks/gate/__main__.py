"""Play short tasks of every kind, and fail if a score is worse than the last release's.

    python -m benchmarks.gate            # before a change to learning lands
    python -m benchmarks.gate --quick    # for each commit to the core
    python -m benchmarks.gate --only applied --seeds 100 101 102 --with gamma=0.95
    python -m benchmarks.gate --record   # store the release's scores that are missing

It runs a copy of the product, so you can go on editing.

To see it fail, remove ``.masked_fill(terminated, 0.0)`` from losses/targets.py. The quick tier then
calls CartPole, the sparse MountainCar, tic-tac-toe and the pooled line worse.
"""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks import release
from benchmarks.gate.tasks import TASKS
from benchmarks.gate.verdicts import difference, overall

STORED = Path(__file__).with_name("released.json")
SEEDS, RELEASED_SEEDS = [1, 2, 3], [1, 2, 3, 4, 5]

Scores = dict[str, dict[str, float]]  # by task, and then by seed


def played(
    runs: Sequence[tuple[int, str]], code: Path, overrides: Sequence[str], jobs: int
) -> Iterator[tuple[str, str, float]]:
    def once(seed: int, name: str) -> tuple[str, str, float]:
        command = [sys.executable, "-P", "-m", "benchmarks.gate.once", name, str(seed), *overrides]
        path = os.pathsep.join(map(str, [code, release.ROOT]))
        variables = os.environ | {"PYTHONPATH": path, "OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, env=variables, capture_output=True, text=True)
        if done.returncode:
            raise SystemExit(f"{done.stderr}\n{name} failed on seed {seed}.")
        score = round(float(done.stdout.splitlines()[-1]), 4)
        print(f"{name}, seed {seed}: {score:g}", file=sys.stderr)
        return name, str(seed), score

    pool = ThreadPoolExecutor(jobs)
    try:
        for future in [pool.submit(once, *run) for run in runs]:
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def stored_scores() -> Scores:
    stored = json.loads(STORED.read_text()) if STORED.exists() else {}
    return stored["scores"] if stored.get("commit") == release.RELEASE else {}


def record(names: Sequence[str], jobs: int) -> None:
    scores = stored_scores()
    missing = [(s, n) for s, n in product(RELEASED_SEEDS, names) if str(s) not in scores.get(n, {})]
    for name, seed, score in played(missing, release.checkout(), [], jobs):
        scores.setdefault(name, {})[seed] = score
        lines = ",\n".join(f'  "{task}": {json.dumps(own)}' for task, own in scores.items())
        STORED.write_text(f'{{"commit": "{release.RELEASE}", "scores": {{\n{lines}\n}}}}\n')


def judge(scores: Scores, released: Scores) -> tuple[list[Sequence[str]], bool]:
    """Return the table's rows, and whether nothing is worse."""
    rows: list[Sequence[str]] = [("task", release.RELEASE, "now", "difference", "verdict")]
    samples = {name: ([*own.values()], [*released[name].values()]) for name, own in scores.items()}
    lines, verdicts = len(samples) + 1, []
    for name, (new, old) in samples.items():
        found = difference(new, old, TASKS[name].least_deviation, lines)
        verdicts.append(found.verdict)
        is_same = scores[name].items() <= released[name].items()
        verdict = found.verdict + " (the same on these seeds)" * is_same
        each = "; ".join(f"{score:.4g}" for score in new)
        rows.append((name, f"{np.mean(old):.4g}", each, str(found), verdict))
    found = overall(list(samples.values()), lines)
    rows.append(("all, by rank", "", "", str(found), found.verdict))
    return rows, "worse" not in [*verdicts, found.verdict]


def _chosen_tasks(options: argparse.Namespace) -> list[str]:
    names = [
        name
        for name, task in TASKS.items()
        if re.search(options.only, f"{task.kind} {name}") and (task.is_quick or not options.quick)
    ]
    if not names:
        raise SystemExit(f"--only {options.only} matches none of: {'; '.join(TASKS)}.")
    return names


def _require_stored(names: Sequence[str], released: Mapping[str, Mapping[str, float]]) -> None:
    if missing := [name for name in names if len(released.get(name, {})) < len(SEEDS)]:
        raise SystemExit(f"{release.RELEASE} has no scores for {'; '.join(missing)}. Add --record.")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="play the short tier")
    parser.add_argument("--only", default="", help="a pattern to find in 'KIND TASK'")
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS, help="tune on 100 and up")
    parser.add_argument("--with", dest="overrides", nargs="+", default=[], help="config keys")
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="runs at a time")
    parser.add_argument("--record", action="store_true", help=f"play commit {release.RELEASE}")
    options = parser.parse_args()
    names = _chosen_tasks(options)
    if options.record:
        return record(names, options.jobs)
    _require_stored(names, released := stored_scores())
    scores: Scores = {name: {} for name in names}
    with TemporaryDirectory() as copy:
        for folder in "softq_torch", "conf":
            shutil.copytree(release.ROOT / folder, Path(copy, folder))
        runs = list(product(options.seeds, names))
        for name, seed, score in played(runs, Path(copy), options.overrides, options.jobs):
            scores[name][seed] = score
    rows, passes = judge(scores, released)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    raise SystemExit(not passes)


if __name__ == "__main__":
    main()
