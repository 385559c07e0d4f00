"""The picture and the figures of docs/composing.md, on the world that that page defines.

python -m benchmarks.learning.composing
"""

import re
from pathlib import Path
from tempfile import TemporaryDirectory, mkdtemp
from typing import Any

import numpy as np
from matplotlib.axes import Axes

import softq_torch
from benchmarks.figures import save_png
from softq_torch.reporting import plots

DOCS = Path(__file__).parents[2] / "docs"
SEEDS = range(1, 6)
JOINT_TASK = "env.kwargs.goals=AB", "total_steps=12000", "eval.every_steps=1000", "eval.episodes=40"
EXACT = "target=one_step", "eval.every_steps=0"
SOLVED = 0.6


def draw_policy(axes: Axes, policy: softq_torch.Policy, layout: list[str], title: str) -> None:
    cells = np.argwhere([[mark == "." for mark in row] for row in layout])
    q = np.array([policy.q_values(cell) for cell in cells])
    values = np.full((len(layout), len(layout[0])), np.nan)
    values[*cells.T] = q.max(1)
    axes.imshow(values, vmin=-1.5, vmax=2, cmap="YlGn")
    moves = np.array([(0, 1), (1, 0), (0, -1), (-1, 0)])[q.argmax(1)]
    axes.quiver(cells[:, 1], cells[:, 0], *moves.T, pivot="middle", scale=34, width=0.004)
    for row, column in np.argwhere(np.isnan(values)):
        mark = layout[row][column].replace("#", "■")
        axes.text(column, row, mark, ha="center", va="center", color="grey" if mark == "■" else "r")
    axes.set(title=title, xticks=[], yticks=[])


def main(scratch: Path) -> None:
    world: dict[str, Any] = {}
    page = (DOCS / "composing.md").read_text("utf-8")
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], world)

    def train(seed: int, *overrides: str) -> tuple[softq_torch.Policy, dict[str, Any]]:
        own = f"seed={seed}", f"hydra.run.dir={mkdtemp(dir=scratch)}"
        return softq_torch.fit("Rooms-v0", [*world["SETTINGS"], *own, *overrides], quiet=True)

    figure, panels = plots.new_figure(2, 2, panel_inches=(4.4, 2.6))
    curves: dict[str, list[plots.Curve]] = {"From scratch": [], "With the composed prior": []}
    for seed in SEEDS:
        policies = [train(seed, *EXACT, f"env.kwargs.goals={goal}")[0] for goal in "AB"]
        (either := softq_torch.compose(policies)).save(path := scratch / "either.pt")
        if seed == 1:
            titles = "Learned: A", "Learned: B", "Composed: A or B"
            for axes, policy, title in zip(panels, [*policies, either], titles, strict=False):
                draw_policy(axes, policy, world["MAP"], title)
        for name, prior in zip(
            curves, [[], ["prior=checkpoint", f"prior.path={path}", "tau=1"]], strict=True
        ):
            evals = train(seed, *JOINT_TASK, *prior)[1]["evals"]
            curves[name].append(([e["step"] for e in evals], [e["mean"] for e in evals]))
            solved = next((e["step"] for e in evals if e["mean"] >= SOLVED), None)
            print(
                f"{name}, seed {seed}: {SOLVED} at step {solved}, and {evals[-1]['mean']:.2f} last"
            )
    plots.draw_curves(panels[3], curves, title="Learning A or B", x_label="Steps", y_label="Return")
    plots.add_legend(figure)
    save_png(figure, DOCS / "images/composing.png")


if __name__ == "__main__":
    with TemporaryDirectory() as folder:
        main(Path(folder))
