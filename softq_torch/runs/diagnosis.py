"""Why a run may not have learned, or is slow, and what to try."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

from softq_torch.core.policy import Percept
from softq_torch.envs.collect.collector import Collector
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.stop import StopRequest
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.evaluation.scores import Score
from softq_torch.learners.base import Learner
from softq_torch.priors.traced import TracedPrior
from softq_torch.runs.history import History
from softq_torch.support.global_streams import derive_seed
from softq_torch.support.transfer import upload

DIVERGED = (
    "The loss diverged, and the checkpoints are from before that. Try a lower learner.lr, a target "
    "with no importance ratios or, with replay, learner.target_network=polyak."
)

_STATES_TO_TRY = 10_000
_LOOPING_SHARE = 0.25
_LOST_SHARE = 0.4  # of what the best policy had gained over random play
_MOST_ROUNDS = 20
_SHARE = 0.6
_SECONDS_TO_BE_SURE = 1.0
# Below this for each step of each copy, a process for each would cost about what it saves.
_SLOW_STEP_SECONDS = 5e-4


def diagnose(
    learner: Learner,
    collector: Collector | None,
    evaluator: Evaluator | None,
    history: History,
    stop: StopRequest,
) -> list[str]:
    """Return a sentence or two for each finding. The last evaluation must be the latest."""
    has_limit = bool(collector and collector.envs.recipe.has_step_limit())
    has_episodes = has_limit or bool(
        evaluator and history.latest_score and not evaluator.is_endless
    )
    findings = list(_of_training(learner, collector, has_episodes))
    findings += evaluator.findings() if evaluator else []
    if evaluator and evaluator.budget and history.latest_score:
        evaluator.budget.allow_diagnosis(learner.steps)
        if evaluator.budget.steps < evaluator.steps / max(evaluator.played, 1):  # one episode
            return findings
    is_held_back = any(learner.policy.multipliers.values())
    # Under a limit that binds, a lower return than random play's may well be right.
    if evaluator and history.latest_score and learner.updates and not is_held_back:
        findings += _of_loops(learner, evaluator, history, stop)
        findings += _of_scores(learner, evaluator, history, stop)
    return findings


@torch.no_grad()
def fault_of_the_prior(learner: Learner, config: Mapping[str, Any]) -> str | None:
    """Say so if it was a user's prior that gave a NaN, since no learning rate would help."""
    agent, collector = learner.parts.agent, learner.parts.collector
    batches = [collector.observations] if collector else []
    if (buffer := getattr(learner, "buffer", None)) and len(buffer) > 1:
        batches.append(buffer.sample_observations(_STATES_TO_TRY, 0))
    for own in (part for part in agent.prior.modules() if isinstance(part, TracedPrior)):
        for batch in batches:
            seen = upload(batch, agent.device)
            answers = own.of(Percept(seen, agent.tau, agent.tau, agent.tau))
            assert answers is not None
            if len(rows := answers.reshape(len(answers), -1).isnan().any(1).nonzero()):
                observation = agent.observations.observation(batch, int(rows[0]))
                return (
                    f"The prior {config.get('function') or config['_target_']} gave a NaN for the "
                    f"observation {observation!s:.200}. Mend it, and start again."
                )
    return None


def _of_training(
    learner: Learner, collector: Collector | None, has_episodes: bool
) -> Iterator[str]:
    if not learner.updates:
        yield (
            f"No update was made: the run's {learner.steps:,} steps did not outlast the warm-up, "
            "so the policy is untrained. Raise total_steps, or lower env.num_envs or "
            "learner.warmup_steps."
        )
    if learner.parts.agent.scale.has_run_away:
        yield (
            "The values have grown far above any return that the rewards allow, so the last policy "
            "is not to be trusted. Use checkpoints/best.pt, and try a third of the learner.lr."
        )
    if collector and not collector.saw_a_reward:
        yield (
            "No reward was ever seen: every one was 0. Check the env's reward. If it is rare, try "
            "experiment=sparse, a larger total_steps or behavior.epsilon_start=0.5."
        )
    if collector and not collector.saw_an_end and has_episodes:
        yield (
            "No episode ever ended in training, so the start was seen only once by each env. "
            "Raise total_steps, or lower env.num_envs."
        )


def _of_loops(
    learner: Learner, evaluator: Evaluator, history: History, stop: StopRequest
) -> Iterator[str]:
    assert history.latest_score is not None
    score, loops, is_greedy = history.latest_score, evaluator.loops.count, evaluator.settings.greedy
    if loops or not is_greedy:
        other = evaluator.other_way(learner.policy, derive_seed(history.seed, "loops"), stop)
        if other is None:
            return
        greedy, drawn = (score, other) if is_greedy else (other, score)
        stuck = loops if is_greedy else evaluator.loops.count
        if stuck and drawn["mean"] > greedy["mean"] + math.hypot(_error(greedy), _error(drawn)):
            yield (
                f"The greedy policy got stuck in {stuck} of {greedy['episodes']} episodes, and has "
                f"a return of {greedy['mean']:.4g}. Drawing from it gives {drawn['mean']:.4g}: use "
                "policy.act(obs, greedy=False) and eval.greedy=false. Or rule out the moves that "
                "change nothing with an action mask."
            )
            return
    exploring = history.training_return
    # Standing still may be the best that there is, and then exploring earns less.
    pays = exploring is not None and score["mean"] > exploring + 2 * _error(score)
    if loops >= _LOOPING_SHARE * score["episodes"] and not (pays or evaluator.is_endless):
        yield (
            f"{loops} of {score['episodes']} evaluation episodes were stuck, repeating moves that "
            "change nothing until their time was up. Rule such moves out with an action mask, or "
            "train for longer. Drawing from the policy does no better."
        )


def _of_scores(
    learner: Learner, evaluator: Evaluator, history: History, stop: StopRequest
) -> Iterator[str]:
    assert history.latest_score is not None
    chance: list[Score] = []
    ours, spent = [history.latest_score], 0
    # More episodes while the difference is in doubt, but no more steps than a part of training's.
    for index in range(_MOST_ROUNDS):
        seed = derive_seed(history.seed, "diagnosis", index)
        for scores, agent in [(chance, None), (ours, learner.policy)][: 1 + bool(index)]:
            if (score := evaluator(agent, seed, stop)) is None:
                return
            scores.append(score)
            spent += evaluator.steps
        last, random = _pooled(ours), _pooled(chance)
        gain, error = last["mean"] - random["mean"], math.hypot(_error(last), _error(random))
        is_spent = evaluator.budget.steps < spent if evaluator.budget else spent > learner.steps / 2
        if not -error < gain < 3 * error or is_spent:
            break
    best = max(history.evals, key=lambda entry: entry["mean"])
    lost = best["mean"] - last["mean"]
    # The best of many evaluations was a lucky one, and may have had few episodes.
    luck = 5 * _error(ours[0] | {"episodes": evaluator.fewest_episodes})
    if lost > max(_LOST_SHARE * (best["mean"] - random["mean"]), luck, 4 * error):
        yield (
            f"The last policy, with a return of {last['mean']:.4g} over {last['episodes']} "
            f"episodes, is much worse than the best, with {best['mean']:.4g} at step "
            f"{best['step']:,}. Use checkpoints/best.pt, or try a "
            "lower learner.lr or eval.stop_at_return."
        )
    elif gain <= 2 * error:
        yield (
            f"The return, {last['mean']:.4g} over {last['episodes']} episodes, is no better than "
            f"the {random['mean']:.4g} of random actions, given a standard error of {error:.2g}. "
            "Try a larger total_steps; experiment=sparse if the goal is rarely reached; "
            "env.frame_stack=4 or experiment=memory if one observation does not "
            "show the whole state; or a lower gamma if actions have no later effects."
        )


def _error(score: Score) -> float:
    return score["std"] / math.sqrt(max(score["episodes"] - 1, 1))


def _pooled(scores: Sequence[Score]) -> Score:
    count = sum(score["episodes"] for score in scores)
    mean = sum(score["mean"] * score["episodes"] for score in scores) / count
    squares = sum((s["std"] ** 2 + (s["mean"] - mean) ** 2) * s["episodes"] for s in scores)
    return {"mean": mean, "std": (squares / count) ** 0.5, "episodes": count}


def slow_env_hint(recipe: EnvRecipe, env_seconds: float, seconds: float, steps: int) -> str | None:
    """``env_seconds`` of ``seconds`` went into ``steps``."""
    if env_seconds < max(_SHARE * seconds, _SECONDS_TO_BE_SURE, _SLOW_STEP_SECONDS * steps):
        return None
    if recipe.num_envs == 1:
        remedy = (
            "Several copies can step at once, with env.num_envs and env.vectorization=subprocess"
        )
    elif not recipe.has_workers:
        remedy = "env.vectorization=subprocess steps its copies at the same time"
    elif not recipe.asynchronous:
        remedy = "With env.asynchronous=true, no copy waits for a slower one or for the learner"
    else:
        remedy = "Raise env.num_envs, on a cluster with env.vectorization=ray if the cores are full"
    return (
        f"The env takes {min(env_seconds / seconds, 1):.0%} of this run's time, "
        f"{1000 * env_seconds / steps:.3g} ms a step. {remedy}. experiment=few_steps learns more "
        "from each step."
    )
