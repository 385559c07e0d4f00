"""The training loop, and what it does now and then: log, evaluate, checkpoint."""

import logging
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from softq_torch.envs.collect.collector import Collector
from softq_torch.envs.faults import Abandoned, SharedState
from softq_torch.envs.stop import StopRequest
from softq_torch.errors import DivergedError, UserError
from softq_torch.evaluation.costs import unmet_limits
from softq_torch.learners.base import Learner
from softq_torch.policies.policy import Policy, restore_agent, store_agent
from softq_torch.runs.checkpoints import Checkpoints
from softq_torch.runs.console import Progress
from softq_torch.runs.dashboard import FINAL_SCORE, Dashboard, Monitor
from softq_torch.runs.diagnosis import DIVERGED, diagnose, fault_of_the_prior, slow_env_hint
from softq_torch.runs.handle import Run, restore_orders, stored_orders, wants_the_run
from softq_torch.runs.history import History
from softq_torch.runs.scoring import Scoring
from softq_torch.support import turns
from softq_torch.support.files import remove
from softq_torch.support.global_streams import (
    derive_seed,
    global_state,
    seeded_globals,
    set_global_state,
)

log = logging.getLogger(__name__)

# Gets the latest scalars at each log and evaluation. Returning False stops the run.
Callback = (
    Callable[[dict[str, float]], bool | None] | Callable[[dict[str, float], Run], bool | None]
)

_SHOWN = {"eval/mean_return": "evaluation", "estimate/mean": "estimate"}


@dataclass
class Periodic:
    """Due whenever the steps have passed a multiple of ``every_steps``, hit or not."""

    every_steps: int
    action: Callable[[], None]
    is_possible: Callable[[], bool] = lambda: True
    done_at: int = 0

    def is_due(self, steps: int) -> bool:
        return self.every_steps > 0 and steps // self.every_steps > self.done_at // self.every_steps


@dataclass(frozen=True)
class Schedule:
    """In env steps. An interval of 0 leaves only the end."""

    total_steps: int
    log_every_steps: int
    eval_every_steps: int
    checkpoint_every_steps: int
    stop_at_return: float | None = None
    log_csv: bool = False


class Trainer:
    def __init__(
        self,
        schedule: Schedule,
        checkpoints: Checkpoints,
        history: History,
        learner: Learner,
        collector: Collector | None,
        scoring: Scoring,
        monitors: Sequence[Monitor] = (),
        callback: Callback | None = None,
        shared: SharedState | None = None,
    ) -> None:
        self._schedule, self._checkpoints, self._history = schedule, checkpoints, history
        self._folder, self._learner = checkpoints.folder, learner
        self._collector, self._scoring, self._evaluator = collector, scoring, scoring.evaluator
        self._monitors, self._callback = monitors, callback
        self._shared = shared or SharedState()
        self._faults = self._shared.faults
        run = Run(collector.envs if collector else None, self._policy_now)
        self._callback_extras = [run] if callback and wants_the_run(callback) else []
        self._has_hinted = False
        self._tasks = {
            "log": Periodic(schedule.log_every_steps, self._log),
            "eval": Periodic(schedule.eval_every_steps, self._evaluate, self._can_evaluate),
            "checkpoint": Periodic(schedule.checkpoint_every_steps, self._save),
        }
        self._event_files: dict[str, int] | None = None
        self._training_scalars: dict[str, float] = {}
        self._logged = 0, 0.0  # the steps and the seconds at the last log

    def restore(self, checkpoint: dict[str, Any]) -> None:
        state = self._checkpoints.training_state(checkpoint)
        self._learner.policy.load_state_dict(checkpoint["policy"]["weights"])
        if "faults" in state:
            self._faults.load_state_dict(state["faults"])
        if self._collector:  # before their episodes are replayed
            restore_orders(self._collector.envs, state["orders"])
        if self._evaluator and state["evaluator"]:
            self._evaluator.load_state_dict(state["evaluator"])
        self._learner.load_state_dict(state["learner"])
        self._history.load_state_dict(state["history"])
        for name, task in self._tasks.items():
            task.done_at = state["tasks"][name]
        self._scoring.resume()
        self._event_files = state["event_files"]
        self._logged = self._learner.steps, self._history.train_seconds
        set_global_state(state["random"])

    def run(self, stop: StopRequest) -> dict[str, Any]:
        """Train to the end or until told to stop. Write ``result.json``, and return its content."""
        self._stop, steps = stop, self._learner.steps
        self._started = steps, self._history.train_seconds
        if self._event_files is None:  # from its first moment, the folder can be resumed
            self._event_files = {}
            self._checkpoints.save_last(self._learner.policy, steps, self._state({}, None))
        remove(self._folder.result)
        self._dashboard = Dashboard(
            self._folder.path,
            self._checkpoints.config,
            steps,
            self._event_files,
            self._schedule.log_csv,
        )
        self._progress = Progress(steps, self._schedule.total_steps)
        try:
            with closing(self._dashboard), closing(self._progress):
                result = self._train()
        except DivergedError:
            cause = fault_of_the_prior(self._learner, self._checkpoints.config["prior"])
            result = self._result("diverged", [cause or DIVERGED])
        except BaseException:
            with suppress(UserError):
                self._folder.write_result(self._result("interrupted"))
            raise
        self._folder.write_result(result)
        return result

    def _train(self) -> dict[str, Any]:
        try:
            with self._history.clock(running=True):
                self._loop()
            return self._conclude()
        except BaseException as error:
            if isinstance(error, Abandoned):
                log.warning("The env did not answer, so the run saves without its episodes.")
                self._faults.give_up()
            # Only while it waits for an env is the learner known not to be in mid-update.
            if not self._faults.is_fatal:
                raise
            self._save()
            if self._stop.requested:  # a scheduler's signal also reaches the env's simulator
                return self._result("interrupted")
            log.warning(
                f"An env failed, and the run is saved at step {self._learner.steps:,}. To go on, "
                f"add env.restarts={self._faults.restarts + 10} to resume={self._folder.path}"
            )
            raise

    def _loop(self) -> None:
        learner, stop = self._learner, self._stop
        self._run_due_tasks()  # those that an interruption put off
        while not self._is_complete() and not stop.requested:
            learner.advance()
            self._progress.show(learner.steps)
            self._run_due_tasks()
            turns.offer_turn()

    def _is_complete(self) -> bool:
        steps, goal = self._learner.steps, self._schedule.stop_at_return
        if goal is not None and self._history.was_evaluated_at(steps):
            return self._history.evals[-1]["mean"] >= goal or steps >= self._schedule.total_steps
        return steps >= self._schedule.total_steps

    def _can_evaluate(self) -> bool:
        """An env that also trains is free only between two episodes."""
        shared = self._evaluator and self._evaluator.recipe.only is not None
        return not (shared and self._collector) or self._collector.is_between_episodes

    def _run_due_tasks(self) -> None:
        for task in self._tasks.values():
            if task.is_due(self._learner.steps) and not self._stop.requested and task.is_possible():
                task.action()

    def _conclude(self) -> dict[str, Any]:
        steps = self._learner.steps
        complete = self._is_complete()
        if complete and self._tasks["log"].done_at < steps:
            self._log()
        if complete and self._tasks["eval"].done_at < steps:
            with self._history.clock(running=True):
                self._evaluate()
        result = self._finish() if complete and self._tasks["eval"].done_at == steps else None
        if result and result["final_eval"]:
            self._dashboard.scalars({FINAL_SCORE: result["final_eval"]["mean"]}, steps)
        self._save(result)
        return result or self._result("interrupted")

    def _finish(self) -> dict[str, Any] | None:
        learner, history = self._learner, self._history
        findings = diagnose(learner, self._collector, self._evaluator, history, self._stop)
        stop = None if history.stopped_by_callback else self._stop  # it came too late to save time
        more = self._scoring.conclusions(learner.policy, learner.steps, history.latest_score, stop)
        if more is None:
            return None
        findings += unmet_limits({"final_eval": history.latest_score} | more)
        return self._result("finished", findings) | more

    def _log(self) -> None:
        steps, seconds = self._learner.steps, self._history.train_seconds
        scalars = self._learner.metrics()
        if not np.isfinite(scalars.get("loss/loss", 0.0)):
            raise DivergedError
        if seconds > self._logged[1]:
            scalars["time/steps_per_second"] = (steps - self._logged[0]) / (
                seconds - self._logged[1]
            )
        if self._collector and (rate := self._collector.success_rate()) is not None:
            scalars["train/success_rate"] = rate
        if episodes := self._collector and self._collector.pop_episodes():
            mean_return, mean_length = np.mean(episodes, axis=0).tolist()
            scalars |= {"train/episode_return": mean_return, "train/episode_length": mean_length}
            self._progress.note("return while exploring", mean_return)
            self._history.training_return = mean_return
        if self._collector:
            if (earned := self._collector.pop_reward_per_step()) is not None:
                scalars["train/reward_per_step"] = earned
                self._progress.note("reward for each step while exploring", earned)
            scalars |= self._collector.pop_info()
            self._hint_at_a_slow_env(self._collector)
            if self._collector.envs.recipe.restarts:
                scalars["env/restarts"] = self._faults.restarts
        self._logged = steps, seconds
        self._tasks["log"].done_at = steps
        self._training_scalars |= scalars
        self._publish(scalars)

    def _hint_at_a_slow_env(self, collector: Collector) -> None:
        steps = self._learner.steps - self._started[0]
        seconds = self._history.train_seconds - self._started[1]
        if steps and not self._has_hinted:
            hint = slow_env_hint(collector.envs.recipe, collector.env_seconds, seconds, steps)
            if hint:
                self._has_hinted = True
                self._shared.notify(hint)

    def _evaluate(self) -> None:
        steps, policy, task = self._learner.steps, self._learner.policy, self._tasks["eval"]
        is_last = steps >= self._schedule.total_steps
        if not self._scoring.is_affordable(is_last):
            task.done_at = steps
            return
        with self._history.clock(running=False):
            if (found := self._scoring.score(policy, steps, is_last, self._stop)) is None:
                return  # interrupted, and still due
            with seeded_globals(derive_seed(self._history.seed, "evaluation", steps)):
                for monitor in self._monitors:
                    monitor(policy, self._dashboard, steps)
            task.done_at = steps
            self._scoring.keep_if_best(policy, found.candidate)
            if found.score:
                self._history.add_score(
                    steps, found.score, found.scalars.get("eval/baseline_return")
                )
            for tag in _SHOWN.keys() & found.scalars.keys():
                self._progress.note(_SHOWN[tag], found.scalars[tag])
            if found.scalars:
                self._publish(found.scalars, self._training_scalars)

    def _publish(self, scalars: dict[str, float], earlier: dict[str, float] | None = None) -> None:
        self._dashboard.scalars(scalars, self._learner.steps)
        if self._callback:
            latest = {**(earlier or {}), "step": self._learner.steps, **scalars}
            with turns.waiting():  # it may wait for a run in another thread
                answer = self._callback(latest, *self._callback_extras)
            if answer is not None and not answer:
                self._stop.requested = self._history.stopped_by_callback = True

    def _policy_now(self) -> Policy:
        steps, agent = self._learner.steps, restore_agent(store_agent(self._learner.policy))
        seed = derive_seed(self._history.seed, "callback", steps)
        return Policy(agent, seed, self._checkpoints.origin(steps))

    def _save(self, finished_result: dict[str, Any] | None = None) -> None:
        self._tasks["checkpoint"].done_at = self._learner.steps
        state = self._state(self._dashboard.state_dict(), finished_result)
        self._checkpoints.save_numbered(self._learner.policy, self._learner.steps)
        self._checkpoints.save_last(self._learner.policy, self._learner.steps, state)

    def _state(self, event_files: dict[str, int], result: dict[str, Any] | None) -> dict[str, Any]:
        return {
            "learner": self._learner.state_dict(),
            "faults": self._faults.state_dict(),  # after the learner's, which can add to it
            "orders": stored_orders(self._collector.envs) if self._collector else [],
            "evaluator": self._evaluator and self._evaluator.state_dict(),
            "history": self._history.state_dict(),
            "plan": self._history.plan,
            "tasks": {name: task.done_at for name, task in self._tasks.items()},
            "random": global_state(),
            "event_files": event_files,
            "finished_result": result,
        }

    def _result(self, status: str, warnings: Sequence[str] = ()) -> dict[str, Any]:
        found = [*self._shared.notices, *self._faults.findings(), *warnings]
        result = self._history.result(status, self._learner.steps, self._learner.updates, found)
        return result | {"gamma": self._learner.parts.objective.gamma}
