"""Why a finished run may not have learned, and what to try."""

import math
from collections.abc import Iterator, Sequence

from softq_torch.envs.collector import Collector
from softq_torch.learners.base import Learner
from softq_torch.runs.evaluation import Evaluator
from softq_torch.runs.history import History
from softq_torch.runs.randomness import derive_seed
from softq_torch.runs.stop import StopRequest

Score = dict[str, float]

DIVERGED = (
    "The loss diverged, and the checkpoints are from before that. Try a lower learner.lr, a target "
    "with no importance ratios or, with replay, learner.target_network=polyak."
)

_LOOPING_SHARE = 0.25
_LOST_SHARE = 0.4  # of what the best policy had gained over random play
_MOST_ROUNDS = 20


def diagnose(
    learner: Learner,
    collector: Collector | None,
    evaluator: Evaluator | None,
    history: History,
    stop: StopRequest,
) -> list[str]:
    """Return a sentence or two for each finding. The last evaluation must be the latest."""
    findings = list(_of_training(learner, collector))
    findings += evaluator.findings() if evaluator else []
    if evaluator and evaluator.budget and history.latest_score:
        evaluator.budget.allow_diagnosis(learner.steps)
        if evaluator.budget.steps < evaluator.steps / max(evaluator.played, 1):  # one episode
            return findings
    if evaluator and history.latest_score and learner.updates:
        findings += _of_loops(learner, evaluator, history, stop)
        findings += _of_scores(learner, evaluator, history, stop)
    return findings


def _of_training(learner: Learner, collector: Collector | None) -> Iterator[str]:
    if not learner.updates:
        yield (
            f"No update was made: the run's {learner.steps:,} steps did not outlast the warm-up, "
            "so the policy is untrained. Raise total_steps, or lower env.num_envs or "
            "learner.warmup_steps."
        )
    if learner.values_ran_away():
        yield (
            "The values have grown far above any return that the rewards allow, so the last policy "
            "is not to be trusted. Use checkpoints/best.pt, and try a third of the learner.lr."
        )
    if collector and not collector.saw_a_reward:
        yield (
            "No reward was ever seen: every one was 0. Check the env's reward. If it is rare, try "
            "experiment=sparse, a larger total_steps or behavior.epsilon_start=0.5."
        )
    if collector and not collector.saw_an_end:
        limit = "If the task is not meant to be endless, set env.max_episode_steps=1000."
        has_limit = collector.envs.recipe.has_step_limit()
        yield (
            "No episode ever ended in training, so the start was seen only once by each env. "
            + ("Raise total_steps, or lower env.num_envs." if has_limit else limit)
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
    if loops >= _LOOPING_SHARE * score["episodes"] and not pays:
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
