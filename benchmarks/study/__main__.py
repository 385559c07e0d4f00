"""Test the paper's claims on finite MDPs, and write the figures of docs/study.md.

Each method's step size is tuned on seeds 0-9, and results are means over seeds 10-29 with 95%
bootstrap intervals. Claims 1, 2 and 4 use a random continuing MDP for each seed, with 6 states,
3 actions, rewards from -1 to 0 and a random prior. γ is 0.9, τ 0.5, λ 0.8 and n 5. The step size
is lr / visits^0.7, with lr from 0.1 to 2. Two methods chose 2, so more might suit them better.
"""

import argparse
import json
import time
from pathlib import Path

import torch

from benchmarks.study import claims

ROOT = Path(__file__).parents[2]
# Each claim's function, and the steps of one of its runs.
CLAIMS = {
    "behavior": (claims.any_behavior, 50_000),
    "variance": (claims.less_variance, 50_000),
    "credit": (claims.credit_assignment, 1_500),
    "printed": (claims.printed_rule, 50_000),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--claims", nargs="+", choices=CLAIMS, default=list(CLAIMS))
    torch.set_num_threads(1)
    for name in parser.parse_args().claims:
        (test, steps), start = CLAIMS[name], time.process_time()
        results = test(ROOT / f"docs/images/study_{name}.png", steps)
        seconds = round(time.process_time() - start)
        path = ROOT / f"benchmarks/study/results/{name}.json"
        path.parent.mkdir(exist_ok=True)
        content = json.dumps({"cpu_seconds": seconds, **results}, indent=1, ensure_ascii=False)
        path.write_text(content + "\n", encoding="utf-8")
        print(f"{name}: {seconds} s of CPU, {path.relative_to(ROOT)}", flush=True)


if __name__ == "__main__":
    main()
