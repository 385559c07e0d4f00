"""The pictures of docs/actions.md and docs/things.md.

python -m benchmarks.learning.pictures stock|tour [RUN]
"""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from tempfile import mkdtemp
from typing import Any

import numpy as np

import softq_torch
from benchmarks.figures import save_png
from benchmarks.learning import applied_envs as applied
from softq_torch import Policy
from softq_torch.reporting.plots import new_figure

DOCS = Path(__file__).parents[2] / "docs"


def _policy(env_id: str, steps: int) -> Policy:
    if sys.argv[2:]:
        return softq_torch.load(sys.argv[2])
    settings = {"total_steps": steps, "seed": 11, "eval.every_steps": 0, "hydra.run.dir": mkdtemp()}
    return softq_torch.fit(env_id, settings)[0]


def stock() -> None:
    shop: dict[str, Any] = {}
    exec(
        re.findall(r"# shop.py\n(.*?)```", (DOCS / "actions.md").read_text("utf-8"), re.S)[0], shop
    )
    orders = {"the rule": shop["fill_up"], "learned": _policy("Shop-v0", 200_000).act}
    figure, [axes] = new_figure(1, 1, panel_inches=(6, 3))
    for name, order in orders.items():
        mean = applied.rule_return("Shop-v0", lambda seen, _, order=order: order(seen), 500)  # type: ignore[misc]
        axes.plot(
            [order(np.array([n], np.float32))[0] for n in range(61)], label=f"{name}: {mean:,.0f}"
        )
    axes.set(xlabel="Stock", ylabel="Order")
    axes.legend()
    save_png(figure, DOCS / "images/stock.png")


def tour() -> None:
    policy = _policy("Tour-v0", 500_000)
    rules = {
        "Nearest city": applied.nearest_city,
        "Learned": lambda rows, _: policy.act(rows, mask=rows[:, 2] == 0),
    }
    figure, panels = new_figure(1, 4, panel_inches=(2.4, 2.5))
    for axes, (cities, name) in zip(
        panels, [(n, name) for n in (20, 50) for name in rules], strict=True
    ):
        trips = [_trip(cities, rules[name], seed) for seed in range(300)]
        mean = np.mean([np.linalg.norm(np.diff(trip, axis=0), axis=1).sum() for trip in trips])
        axes.plot(*trips[0].T, "o-", markersize=3, color="C0" if name == "Nearest city" else "C1")
        axes.set(title=f"{name}, {cities}: {mean:.2f}", xticks=[], yticks=[], aspect="equal")
        print(name, cities, mean)
    save_png(figure, DOCS / "images/tour.png")


def _trip(cities: int, rule: Callable[[Any, Any], int], seed: int) -> np.ndarray:
    env, order = applied.Tour(cities), [0]
    rows = env.reset(seed=seed)[0]
    while len(order) < cities:
        order.append(rule(rows, env))
        rows = env.step(order[-1])[0]
    return rows[[*order, 0], :2]


if __name__ == "__main__":
    {"stock": stock, "tour": tour}[sys.argv[1]]()
