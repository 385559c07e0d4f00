"""The training loop, and what it does now and then: log, evaluate, checkpoint."""

import logging
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from softq_torch.envs.collector import Collector
from softq_torch.envs.commons import Commons
from softq_torch.envs.faults import Abandoned
from softq_torch.errors import DivergedError, UserError
from softq_torch.learners.base import Learner
from softq_torch.policies.policy import Policy, restore_agent, store_agent
from softq_torch.runs import randomness
from softq_torch.runs.appraisal import Appraiser
from softq_torch.runs.checkpoints import Checkpoints, read_checkpoint
from softq_torch.runs.console import Progress
from softq_torch.runs.dashboard import FINAL_SCORE, Dashboard, Monitor
from softq_torch.runs.diagnosis import DIVERGED, diagnose
from softq_torch.runs.evaluation import Evaluator
from softq_torch.runs.handle import Run, restore_orders, stored_orders, wants_the_run
from softq_torch.runs.history import History
from softq_torch.runs.pace import slow_env_hint
from softq_torch.runs.stop import StopRequest
from softq_torch.support import turns
from softq_torch.support.files import remove

log = logging.getLogger(__name__)

# Gets the latest scalars at each log and evaluation. Returning False stops the run.
Callback = (
    Callable[[dict[str, float]], bool | None] | Callable[[dict[str, float], Run], bool | None]
)

_SCORE_NAMES = {"mean": "mean_return", "std": "std_return"}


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
        evaluator: Evaluator | None,
        monitors: Sequence[Monitor] = (),
        callback: Callback | None = None,
        commons: Commons | None = None,
        appraiser: Appraiser | None = None,
    ) -> None:
        self._schedule, self._checkpoints, self._history = schedule, checkpoints, history
        self._folder, self._learner = checkpoints.folder, learner
        self._collector, self._evaluator = collector, evaluator
        self._monitors, self._callback, self._appraiser = monitors, callback, appraiser
        self._commons = commons or Commons()
        self._faults = self._commons.faults
        run = Run(collector.envs if collector else None, self._policy_now)
        self._callback_extras = [run] if callback and wants_the_run(callback) else []
        self._has_hinted = False
        self._tasks = {
            "log": Periodic(schedule.log_every_steps, self._log),
            "eval": Periodic(schedule.eval_every_steps, self._evaluate, self._can_evaluate),
            "checkpoint": Periodic(schedule.checkpoint_every_steps, self._save),
        }
        self._best_score: float | None = None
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
        self._best_score = self._checkpoints.best_score()
        self._event_files = state["event_files"]
        self._logged = self._learner.steps, self._history.train_seconds
        randomness.set_global_state(state["random"])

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
            result = self._result("diverged", [DIVERGED])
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
        finished = complete and self._tasks["eval"].done_at == steps
        result = (
            self._result("finished", self._diagnose()) if finished else self._result("interrupted")
        )
        if finished and self._appraiser:
            result |= self._estimates(self._appraiser)
        if finished and result["final_eval"]:
            self._dashboard.scalars({FINAL_SCORE: result["final_eval"]["mean"]}, steps)
        self._save(result if finished else None)
        return result

    def _diagnose(self) -> list[str]:
        return diagnose(self._learner, self._collector, self._evaluator, self._history, self._stop)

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
                self._commons.notify(hint)

    def _evaluate(self) -> None:
        steps, policy = self._learner.steps, self._learner.policy
        if budget := self._evaluator and self._evaluator.budget:
            before = budget.steps
            if steps >= self._schedule.total_steps:
                budget.allow_final(steps)
            else:
                budget.allow_interim(self._schedule.eval_every_steps)
            if budget.steps <= 0:
                self._tasks["eval"].done_at = steps
                return
        with self._history.clock(running=False):
            seed = randomness.derive_seed(self._history.seed, "evaluation", steps)
            score = self._evaluator(policy, seed, self._stop) if self._evaluator else None
            if self._evaluator and score is None:
                if budget:
                    budget.steps = before
                return  # interrupted, and still due
            with randomness.seeded_globals(seed):
                for monitor in self._monitors:
                    monitor(policy, self._dashboard, steps)
            self._tasks["eval"].done_at = steps
            if self._appraiser:
                self._appraise(self._appraiser)
                return
            self._keep_if_best(score["mean"] if score else None)
            if score is None:
                return
            self._history.add_score(steps, score)
            self._progress.note("evaluation", score["mean"])
            scalars = {
                f"eval/{_SCORE_NAMES.get(name, name)}": value
                for name, value in score.items()
                if name != "episodes"
            }
            self._publish(scalars, self._training_scalars)

    def _appraise(self, appraiser: Appraiser) -> None:
        found = appraiser.interim(self._learner.policy)
        self._keep_if_best(found["low"])
        self._progress.note("estimate", found["mean"])
        names = "mean", "low", "high", "logged_mean", "seen"
        self._publish({f"estimate/{name}": found[name] for name in names}, self._training_scalars)

    def _keep_if_best(self, score: float | None) -> None:
        if score is None or self._best_score is None or score >= self._best_score:
            self._checkpoints.save_best(self._learner.policy, self._learner.steps, score)
            self._best_score = score

    def _estimates(self, appraiser: Appraiser) -> dict[str, Any]:
        best = read_checkpoint(self._folder.best)
        last = appraiser.of_the_last(self._learner.policy)
        own = appraiser.of_the_best(restore_agent(best["policy"]))
        return {"estimate": last, "best_estimate": own | {"step": best["steps"]}}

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
        seed = randomness.derive_seed(self._history.seed, "callback", steps)
        return Policy(agent, seed, {"config": dict(self._checkpoints.config), "steps": steps})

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
            "tasks": {name: task.done_at for name, task in self._tasks.items()},
            "random": randomness.global_state(),
            "event_files": event_files,
            "finished_result": result,
        }

    def _result(self, status: str, warnings: Sequence[str] = ()) -> dict[str, Any]:
        found = [*self._commons.notices, *self._faults.findings(), *warnings]
        return self._history.result(status, self._learner.steps, self._learner.updates, found)
