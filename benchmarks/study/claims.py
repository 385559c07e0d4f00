"""One function for each claim. It draws a figure, and returns the figure's numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.figures import save_png
from benchmarks.study.sweep import REPORTED_SEEDS, Sweep
from benchmarks.study.tasks import corridor, random_task
from benchmarks.study.variance import TARGETS, variances
from softq_torch.reporting.plots import add_legend, draw_curves, new_figure
from softq_torch.reporting.statistics import MEAN, bootstrap_interval

TAU, LAM = 0.5, 0.8
RANDOM_MDPS = Sweep(
    random_task, ["uniform"], [TAU], [LAM], [0.1, 0.2, 0.4, 0.7, 1.0, 1.4, 2.0], visit_decay=0.7
)
_LATE = -7  # of the times, the one at a tenth of the run
_ERROR = "RMS error against Q*"
Results = dict[str, Any]


def any_behavior(picture: Path, steps: int) -> Results:
    behaviors = ["Boltzmann", "uniform", "changing", "non-Markov"]
    sweep, times = replace(RANDOM_MDPS, behaviors=behaviors), _times(steps)
    methods = "soft_q_lambda", "tree_backup", "lambda_return", "n_step"
    runs = {method: _learning_curves(sweep, method, times) for method in methods}
    figure, panels = new_figure(2, 2)
    results = {}
    for index, (behavior, axes) in enumerate(zip(behaviors, panels, strict=True)):
        own = {method: run[index] for method, run in runs.items()}
        results[behavior] = _draw_learning(axes, own, times, f"{behavior} behaviour")
    gains = replace(sweep, task=partial(random_task, lowest_reward=0.0), behaviors=behaviors[:2])
    pessimistic = zip(gains.behaviors, _learning_curves(gains, methods[0], times), strict=True)
    results["soft_q_lambda with rewards from 0 to 1"] = _late_errors(dict(pessimistic), times)
    _save(figure, picture)
    return results


def less_variance(picture: Path, steps: int) -> Results:
    horizons, times = [1, 2, 3, 5, 8], _times(steps)
    seeds = [variances(seed, TAU, horizons) for seed in REPORTED_SEEDS]
    measured = {name: np.array([seed[name] for seed in seeds]) for name in TARGETS}
    figure, panels = new_figure(1, 3, (3.8, 3.2))
    by_n = {name: _curves(horizons, values[:, 0]) for name, values in measured.items()}
    by_reach = {name: _curves(v[:, 1].mean(0), v[:, 0]) for name, v in measured.items()}
    for axes, groups, label in (
        (panels[0], by_n, "Steps n"),
        (panels[1], by_reach, "Effective horizon"),
    ):
        draw_curves(
            axes,
            groups,
            title="Target at Q*",
            x_label=label,
            y_label="Variance",
            log_y=True,
            trim=MEAN,
        )
    runs = {name: _learning_curves(RANDOM_MDPS, name, times)[0] for name in TARGETS}
    results = _draw_learning(panels[2], runs, times, "Learning")
    for name, values in measured.items():
        for key, numbers in ("variance", values[:, 0]), ("effective_horizon", values[:, 1]):
            results[name][key] = dict(zip(horizons, map(_summary, numbers.T), strict=True))
    _save(figure, picture)
    return results


def credit_assignment(picture: Path, steps: int) -> Results:
    sweep = Sweep(
        corridor,
        behaviors=["mostly forward", "uniform"],
        taus=[0.001, 0.01, 0.1, 1.0],
        lams=[0.0, 0.3, 0.6, 0.8, 0.9, 1.0],
        lrs=[0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.0, 1.2, 1.5],
        visit_decay=0.0,
    )
    times, runs = np.linspace(0, steps, 21, dtype=int)[1:].tolist(), {}
    for method in "soft_q_lambda", "retrace":
        errors = sweep.errors(method, times)
        lrs, chosen = sweep.tuned(errors, errors.mean(-1))
        runs[method] = lrs, chosen.mean(-1)
    figure, panels = new_figure(len(sweep.behaviors), len(sweep.taus), (2.9, 2.6))
    results = {}
    for axes, panel in zip(panels, np.ndindex(sweep.shape[:2]), strict=True):
        title = f"{sweep.behaviors[panel[0]]}, τ = {sweep.taus[panel[1]]:g}"
        groups = {name: _curves(sweep.lams, errors[panel].T) for name, (_, errors) in runs.items()}
        label = "" if panel[1] else f"Mean {_ERROR}"
        draw_curves(axes, groups, title=title, x_label="λ", y_label=label, trim=MEAN)
        axes.set_ylim(bottom=0)
        results[title] = {
            name: {
                lam: {"lr": lr, "error": _summary(error)}
                for lam, lr, error in zip(sweep.lams, lrs[panel], errors[panel], strict=True)
            }
            for name, (lrs, errors) in runs.items()
        }
    _save(figure, picture)
    return results


def printed_rule(picture: Path, steps: int) -> Results:
    sweep, times = replace(RANDOM_MDPS, behaviors=["Boltzmann"]), _times(steps)
    names = {"lambda_return": "corrected", "printed": "as printed"}
    runs = {name: _learning_curves(sweep, method, times)[0] for method, name in names.items()}
    figure, panels = new_figure(1, 2)
    results = {"from 0": _draw_learning(panels[0], runs, times, "Started at 0")}
    # Tuning a run that starts at the answer would pick a step size of 0, so these keep theirs.
    for method, name in names.items():
        fixed = replace(sweep, lrs=[runs[name][0]], seeds=REPORTED_SEEDS)
        runs[name] = runs[name][0], fixed.errors(method, times, from_optimum=True)[0, 0, 0, 0]
    results["from Q*"] = _draw_learning(panels[1], runs, times, "Started at Q*")
    _save(figure, picture)
    return results


def _times(steps: int) -> list[int]:
    return np.geomspace(steps / 1000, steps, 19).round().astype(int).clip(1).tolist()


def _learning_curves(sweep: Sweep, method: str, times: list[int]) -> list[tuple[float, np.ndarray]]:
    """Return each behaviour's step size, tuned for its late errors, and its ``[seeds, times]``."""
    errors = sweep.errors(method, times)
    lrs, chosen = sweep.tuned(errors, errors[..., _LATE:].mean(-1))
    return list(zip(lrs[:, 0, 0].tolist(), chosen[:, 0, 0], strict=True))


def _draw_learning(
    axes: Any, runs: Mapping[str, tuple[float, np.ndarray]], times: list[int], title: str
) -> Results:
    groups = {name: _curves(times, errors) for name, (_, errors) in runs.items()}
    draw_curves(
        axes,
        groups,
        title=title,
        x_label="Steps",
        y_label=_ERROR,
        log_x=True,
        log_y=True,
        trim=MEAN,
    )
    return _late_errors(runs, times)


def _late_errors(runs: Mapping[str, tuple[float, np.ndarray]], times: list[int]) -> Results:
    return {
        name: {"lr": lr, "error": {times[i]: _summary(errors[:, i]) for i in (_LATE, -1)}}
        for name, (lr, errors) in runs.items()
    }


def _curves(x: Sequence[float] | np.ndarray, seeds: np.ndarray) -> list[tuple[Any, np.ndarray]]:
    return [(x, y) for y in seeds]


def _summary(seeds: np.ndarray) -> str:
    low, high = bootstrap_interval(seeds, MEAN)
    return f"{seeds.mean():.3g} [{low:.3g}, {high:.3g}]"


def _save(figure: Any, picture: Path) -> None:
    add_legend(figure)
    save_png(figure, picture)
