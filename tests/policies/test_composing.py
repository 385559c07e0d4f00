import json
import warnings

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest

import softq_torch
from softq_torch import UserError, compose
from softq_torch.evaluate import EvaluateArguments, evaluate
from softq_torch.export import ExportArguments, export
from softq_torch.tabular import FiniteMDP, MDPEnv, soft_value_iteration
from tests.agent.test_factored import DIALS, FACTORED
from tests.helpers import SHALLOW

pytestmark = pytest.mark.filterwarnings("ignore:.*is not exact")
TAU = "tau=0.5"


def corridor(prizes):
    """Seven cells with an exit at each end. A step costs 0.2."""
    moves = np.eye(7)[np.clip(np.arange(7)[:, None] + [-1, 1], 0, 6)]
    rewards = np.broadcast_to([prizes[0], *[-0.2] * 5, prizes[1]], moves.shape)
    return FiniteMDP.from_arrays(moves, rewards, np.arange(7) % 6 == 0)


@pytest.mark.parametrize(
    ("gamma", "tau", "prior"), [(1, 0.5, [1, 1]), (1, 2, [1, 3]), (0.8, 0, [1, 1])]
)
def test_or_is_the_exact_solution_and_and_an_upper_bound(train, gamma, tau, prior):
    def solved(prizes):
        return soft_value_iteration(corridor(prizes), gamma, tau, prior)[1:-1]

    def learned(prizes):
        table = "learner=online", "network=table", "target=one_step", "behavior=uniform"
        exact = "learner.visit_decay=0", "learner.average_rate=1", "total_steps=2000"
        task = f"gamma={gamma}", f"tau={tau}", "prior=fixed", f"prior.probs={prior}"
        return train(*table, *exact, *task, env=lambda: MDPEnv(corridor(prizes)))[0]

    def q_of(policy):
        return np.array([policy.q_values(cell) for cell in range(1, 6)])

    prizes, weights = np.array([[2.0, -1.0], [0.0, 1.5]]), np.array([0.25, 0.75])
    policies = [learned(row) for row in prizes]
    with warnings.catch_warnings(action="error"):
        either = compose(policies, [1, 3])
    joint = tau * np.log(weights @ np.exp(prizes / tau)) if tau else prizes.max(0)
    assert q_of(either) == pytest.approx(solved(joint), abs=1e-4)
    if tau:
        odds = prior * np.exp(solved(joint)[2] / tau)
        assert either.probabilities(3) == pytest.approx(odds / odds.sum(), abs=1e-4)
    with pytest.warns(UserWarning, match="upper bound"):
        both = compose(policies, weights, "and")
    assert q_of(both) == pytest.approx(
        0.25 * solved(prizes[0]) + 0.75 * solved(prizes[1]), abs=1e-4
    )
    assert (q_of(both) > solved(weights @ prizes) - 1e-4).all()


def test_it_saves_evaluates_and_is_a_prior(train, tmp_path, capsys):
    policies = [train(TAU, f"seed={seed}")[0] for seed in (1, 2)]
    with pytest.warns(UserWarning, match="gamma is 0.995"):
        composed = compose([compose(policies), policies[0]])
    composed.save(path := tmp_path / "either.pt")
    obs, loaded = np.float32([0.1, 0.2, -0.1, 0.3]), softq_torch.load(path)
    same = compose(policies, [3, 1])
    assert loaded.q_values(obs) == pytest.approx(same.q_values(obs), abs=1e-5)
    assert "the 'or' of 2 policies" in repr(loaded)

    arguments = {"run": str(path), "episodes": 2, "env.kwargs": "{sutton_barto_reward: true}"}
    evaluate(EvaluateArguments(**arguments))
    assert json.loads(capsys.readouterr().out.splitlines()[-1])["mean"] == -1

    follower, _ = train("prior=checkpoint", f"prior.path={path}", "prior.floor=0", "tau=1e5")
    assert follower.probabilities(obs) == pytest.approx(loaded.probabilities(obs), abs=1e-3)
    with pytest.raises(UserError, match="prior=checkpoint"):
        train(f"init_from={path}")


@pytest.mark.parametrize(
    ("mode", "heads"), [("or", ["factored", "joint"]), ("and", ["factored"] * 2)]
)
def test_memories_masks_and_heads_compose_over_an_episode_also_in_onnx(
    train, tmp_path, mode, heads
):
    task = DIALS, "env.kwargs.masks=each", "network.memory=true", TAU, "experiment=none", SHALLOW
    parts = [
        train(*task, f"network.actions={head}", f"seed={i}")[0] for i, head in enumerate(heads)
    ]
    composed = compose(parts, mode=mode)
    composed.save(path := tmp_path / "composed.pt")
    export(ExportArguments(run=str(path), to=tmp_path / "composed.onnx"))
    session = onnxruntime.InferenceSession(tmp_path / "composed.onnx")
    state = np.zeros((1, session.get_inputs()[-1].shape[1]), np.float32)

    env = gym.make("Dials-v0", masks="each")
    obs, info = env.reset(seed=0)
    for _ in range(4):
        mask = info["action_mask"]
        own = np.array([part.q_values(obs, mask) for part in parts], float)
        wanted = own.mean(0) if mode == "and" else 0.5 * np.log(np.exp(own / 0.5).mean(0))
        legal = np.einsum("i,j,k", *mask).ravel()
        assert composed.q_values(obs, mask)[legal] == pytest.approx(wanted[legal], abs=1e-4)
        assert not composed.probabilities(obs, mask)[~legal].any()
        flat = np.concatenate(mask) if mode == "and" else legal
        inputs = {"obs": np.array([obs]), "action_mask": flat[None], "state": state}
        exported, q, _, state, *_ = session.run(None, inputs)
        action = composed.act(obs, mask=mask)
        assert (exported[0] == action).all()
        assert q[0][legal] == pytest.approx(wanted[legal], abs=1e-4)
        for part in parts:  # each remembers the action that was taken
            part.act(
                obs,
                mask=tuple(np.arange(len(row)) == a for row, a in zip(mask, action, strict=True)),
            )
        obs, *_, info = env.step(action)
    assert train(*task, "prior=checkpoint", f"prior.path={path}")[1]["status"] == "finished"


def test_policies_that_differ_are_refused_with_the_remedy(train):
    quick = "total_steps=6", "eval.episodes=0", TAU
    first = train(*quick)[0]
    differences = {
        "same observation space": ["env.id=Acrobot-v1"],
        "same gamma": ["gamma=0.9"],
        "one number, such as tau=0.5": ["tau=auto"],
        "different priors": ["prior=fixed", "prior.probs=[1,2]"],
    }
    for remedy, overrides in differences.items():
        with pytest.raises(UserError, match=remedy):
            compose([first, train(*quick, *overrides)[0]])
    with pytest.raises(UserError, match="different priors"):
        compose([train(*quick, "prior=ema", f"seed={seed}")[0] for seed in (1, 2)])
    pendulum = (train(*quick, "env.id=Pendulum-v1", f"env.action_bins={n}")[0] for n in (3, 5))
    with pytest.raises(UserError, match="same action space"):
        compose(pendulum)
    wide = train(*quick, DIALS, "env.kwargs.sizes=[9,9,9,9]", FACTORED)[0]
    with pytest.raises(UserError, match="all 6,561 actions"):
        compose([wide, wide])
    assert compose([wide, wide], mode="and").q_values(0) == pytest.approx(wide.q_values(0))
    for weights in [1], [1, -1], [0, 0], [1, np.nan], "ab", 3:
        with pytest.raises(UserError, match="weights="):
            compose([first, first], weights)
    with pytest.raises(UserError, match="mode="):
        compose([first], mode="xor")
    for policies in [], first, ["outputs/a"]:
        with pytest.raises(UserError, match="list of policies"):
            compose(policies)
