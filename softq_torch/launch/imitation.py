"""Fitting a network to a user's rule, which a checkpoint and an update cannot call."""

import logging
from collections.abc import Mapping
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import cross_entropy, smooth_l1_loss

from softq_torch.agent.building import FORM, build_agent
from softq_torch.core.value import Agent
from softq_torch.envs.vector.making import make_envs
from softq_torch.errors import UserError
from softq_torch.evaluation.evaluator import EvaluationSettings, for_scoring
from softq_torch.evaluation.players import Player, RulePlayer, Waiting
from softq_torch.evaluation.rollouts import roll_out
from softq_torch.losses.targets import at_actions
from softq_torch.networks.inputs import VectorInput
from softq_torch.plan.making import Plan
from softq_torch.policies.estimating import Log, choices_of, sample_of
from softq_torch.policies.rules import Rule
from softq_torch.priors.rule import imitated_logits, imitated_parts, imitated_widths
from softq_torch.spaces.actions import ActionSpec, StagedActions
from softq_torch.spaces.observations import STATUS, Observations, ObservationSpec
from softq_torch.support.global_streams import derive_seed

log = logging.getLogger(__name__)

_SHARE, _FEWEST_STEPS, _MOST_STEPS = 0.2, 500, 20_000  # of the run's
_LONGEST_EPISODE = 1000
_STRAYING = 0.0, 0.05, 0.2, 0.5  # each episode's chance of a random action
_BATCH, _SWEEPS, _FEWEST_UPDATES, _RATE = 128, 25, 600, 0.004
_NEAR, _FAITHFUL = 0.02, 0.9  # of an amount's range, and of the actions
_NETWORK = {"_target_": "softq_torch.networks.ConvNet", "head": "plain", "scale_values": False}
_NETWORK |= dict.fromkeys(["layers", "pooled_channels", "hidden_sizes"])


class Examples(NamedTuple):
    observations: Observations
    labels: np.ndarray  # the numbers of the rule's actions


def imitation_of(rule: Rule, plan: Plan) -> Agent:
    spec, actions = ObservationSpec.from_dict(plan.spaces["observations"]), plan.specs[1]
    count = min(max(int(_SHARE * plan.config.total_steps), _FEWEST_STEPS), _MOST_STEPS)
    examples = _played(rule, plan, spec, count) if plan.recipe else _logged(rule, plan)
    is_known = (examples.labels >= 0).reshape(len(examples.labels), -1).all(1)
    if is_known.mean() < 0.5:
        raise UserError(f"{rule.name} mostly takes actions that the policy cannot. Check them.")
    outputs: ActionSpec = actions
    if isinstance(actions, StagedActions):
        outputs = ActionSpec(np.arange(sum(imitated_widths(actions))))
        spec = replace(spec, mask_source=None, reads_mask=False)
    agent = build_agent(
        {
            "observations": spec.to_dict(),
            "actions": outputs.to_dict(),
            "support": None,
            "network": _NETWORK | {"normalize_observations": True},
            "prior": {"_target_": "softq_torch.policies.UniformPrior"},
            **FORM,
        }
    )
    rows = np.random.default_rng(0).permutation(np.flatnonzero(is_known))[:_MOST_STEPS]
    faithful = _fit(agent, actions, examples, rows)
    text = f"a network that takes the rule's action in {faithful:.0%} of the held-out states"
    log.info(f"Prior:   {text}, fitted to {len(rows):,} steps  [prior.function]")
    if faithful < _FAITHFUL:
        log.warning(
            f"prior=rule is {text}. The rule may use what one observation does not show, or "
            "chance. For amounts, tensor code is taken exactly: see docs/priors.md."
        )
    return agent


class _Demonstrator(RulePlayer):
    """It strays at times, so that the network also learns the states that a learner comes to."""

    def __init__(self, rule: Rule, actions: ActionSpec) -> None:
        super().__init__(rule)
        self._actions, self.straying = actions, 0.0
        self.seen: list[Observations] = []
        self.values: list[Any] = []

    def act(
        self, observations: Observations, final: np.ndarray, waiting: Waiting = None
    ) -> np.ndarray:
        chosen = super().act(observations, final, observations.get(STATUS))
        if (action := chosen[0].action) is not None:
            self.seen.append({name: x for name, x in observations.items() if name != STATUS})
            self.values.append(self._actions.flat(action))
        strays = action is not None and self._rng.random() < self.straying
        return Player.act(self, observations, final) if strays else chosen


def _played(rule: Rule, plan: Plan, spec: ObservationSpec, count: int) -> Examples:
    assert plan.recipe is not None
    actions, seed = plan.specs[1], derive_seed(plan.config.seed, "imitation")
    cap = None if plan.recipe.has_step_limit() else _LONGEST_EPISODE
    recipe = for_scoring(plan.recipe, EvaluationSettings(1, True, 0.0, cap))
    player, episode = _Demonstrator(rule, actions), 0
    with closing(make_envs(recipe, spec, actions)) as envs:
        while len(player.seen) < count:
            player.straying = _STRAYING[episode % len(_STRAYING)]
            for _ in roll_out(envs, player, seed + episode, None, marked=False):
                pass
            episode += 1
    values = np.array(player.values)
    if isinstance(actions, StagedActions):
        lows, highs, steps = actions.grid
        labels = (values.reshape(len(values), -1).clip(lows, highs) - lows) / np.where(
            steps, steps, 1
        )
    else:
        labels = actions.indices(values)
    seen = {name: np.concatenate([own[name] for own in player.seen]) for name in player.seen[0]}
    return Examples(seen, labels)


def _logged(rule: Rule, plan: Plan) -> Examples:
    assert plan.dataset is not None
    data, _ = sample_of(plan.dataset, np.ones(plan.dataset.episode_count, bool))
    labels, _ = choices_of(rule, Log(data, plan.specs), greedy=True)
    valid = data.steps["valid"]
    return Examples({name: x[valid] for name, x in data.observations.items()}, labels[valid])


def _fit(agent: Agent, actions: ActionSpec, examples: Examples, rows: np.ndarray) -> float:
    """Return the share of some other rows in which it then takes the rule's action."""
    _standardise(agent, examples.observations)
    seen = {name: torch.from_numpy(values) for name, values in examples.observations.items()}
    labels = torch.from_numpy(examples.labels)
    tried, learned = torch.from_numpy(rows).tensor_split([max(len(rows) // 20, 1)])

    def judged(batch: Tensor) -> tuple[Tensor, Tensor]:
        return _loss_and_hits(agent, actions, {k: x[batch] for k, x in seen.items()}, labels[batch])

    updates = max(_SWEEPS * len(learned) // _BATCH, _FEWEST_UPDATES)
    optimizer = torch.optim.Adam(agent.parameters(), _RATE, fused=True)
    for update in range(updates):
        optimizer.param_groups[0]["lr"] = _RATE * (1 - update / updates)
        optimizer.zero_grad()
        judged(learned[torch.randint(len(learned), (_BATCH,))])[0].backward()
        optimizer.step()
    with torch.no_grad():
        return judged(tried)[1].float().mean().item()


def _standardise(agent: Agent, observations: Observations) -> None:
    for leaf, part in zip(agent.observations.leaves, agent.inputs.parts, strict=True):
        if isinstance(part, VectorInput) and len(samples := part.samples(observations[leaf.name])):
            samples = samples.astype(float).clip(*np.quantile(samples, [0.001, 0.999], 0))
            deviations = samples.std(0)
            part.centre.copy_(torch.from_numpy(samples.mean(0)))
            part.gain.copy_(torch.from_numpy(1 / np.where(deviations, deviations, 1)))


def _loss_and_hits(
    agent: Agent, actions: ActionSpec, seen: Mapping[str, Tensor], labels: Tensor
) -> tuple[Tensor, Tensor]:
    if not isinstance(actions, StagedActions):
        logits = imitated_logits(agent, seen)
        chances = at_actions(logits.log_softmax(-1)[None], labels[None])[0]
        hits = (logits.argmax(-1) == labels).view(len(labels), -1).all(1)
        return -chances.clamp_min(-30).mean(), hits
    losses, each = [], []
    for part, own, size in zip(
        imitated_parts(agent, seen, actions), labels.T, actions.sizes, strict=True
    ):
        if part.shape[1] > 1:
            losses.append(cross_entropy(part, own.round().long()))
            each.append(part.argmax(1) == own)
            continue
        # Past an end of the range is that end, so a rule's clip costs the network nothing.
        amounts = part[:, 0]
        is_past = ((amounts < 0) & (own == 0)) | ((amounts > size - 1) & (own >= size - 1.001))
        misses = torch.where(is_past, 0.0, amounts - own.float()) / size
        losses.append(smooth_l1_loss(misses, torch.zeros_like(misses), beta=_NEAR / 2) * 4)
        each.append(misses.abs() <= max(_NEAR, 0.5 / size))
    return torch.stack(losses).sum(), torch.stack(each).all(0)
