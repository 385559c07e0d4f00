"""The quick forms of well-known envs play the same game as the plain ones."""

import sys
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from softq_torch import UserError
from softq_torch.config.job import compose_job
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.envs.vector.making import make_envs
from softq_torch.launch.envs import build_recipe
from softq_torch.plan.inspection import inspect_env
from tests.helpers import same_weights


def screens(env, seed, steps=150):
    env.reset(seed=seed)
    return np.array([env.step(2 + t % 2)[0] for t in range(steps)])


def test_an_atari_episode_depends_on_its_seed_alone_and_loads_no_rom(monkeypatch):
    env = EnvRecipe("ALE/Pong-v5", {"obs_type": "ram"}).make()
    monkeypatch.setattr(env.unwrapped, "load_game", pytest.fail)
    first, other, again = screens(env, 1), screens(env, 2), screens(env, 1)
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)  # by the sticky actions alone


def test_a_quarter_of_ataris_frames_repeat_the_last_action():
    env = EnvRecipe("ALE/Pong-v5", {"obs_type": "ram", "frameskip": 1}).make()
    env.reset(seed=0)
    kept = []
    for _ in range(2000):
        before = env.unwrapped.ale.held
        env.step(3 if before[0] == env.unwrapped._action_set[2] else 2)
        kept.append(env.unwrapped.ale.held == before)
    assert np.mean(kept) == pytest.approx(0.25, abs=0.03)


def test_ales_vector_env_shows_what_the_presets_wrappers_show():
    recipe = build_recipe(compose_job(["experiment=atari", "env.num_envs=1"]).config())
    wrappers = [{**recipe.wrappers[0], "noop_max": 0}]
    kwargs = {**recipe.kwargs, "repeat_action_probability": 0.0}
    recipe, shown = replace(recipe, wrappers=wrappers, kwargs=kwargs), []
    specs = inspect_env(recipe).specs
    for form in "sync", "native":
        with closing(make_envs(replace(recipe, vectorization=form), *specs)) as envs:
            envs.reset(0)
            steps = [envs.step(np.array([t % 6])) for t in range(100)]
        shown.append((steps[-1].observations["obs"].astype(int), [s.rewards[0] for s in steps]))
    assert np.abs(shown[0][0] - shown[1][0]).mean() < 0.5
    assert shown[0][1] == shown[1][1]
    assert min(shown[0][1]) == -1


def test_envpool_trains_repeatably(train):
    settings = "env.vectorization=envpool", "env.frame_stack=2"
    first, second, other = (train(*settings, f"seed={seed}")[1] for seed in (1, 1, 2))
    assert first["updates"] > 0
    assert same_weights(first["run_dir"], second["run_dir"])
    assert not same_weights(first["run_dir"], other["run_dir"])
    with pytest.raises(UserError, match="none of EnvPool's envs"):
        train("env.vectorization=envpool", "env.id=tests.toys:ToyCounter-v0")


def test_an_env_that_needs_box2d_says_where_it_is_missing(train, monkeypatch):
    for name in [name for name in sys.modules if name.startswith("gymnasium.envs.box2d")]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, "Box2D", None)
    with pytest.raises(UserError, match="ARM Linux"):
        train("env.id=LunarLander-v3")


def played(recipe, form, actions):
    """Return the observations and the truncations of one copy."""
    specs = inspect_env(recipe).specs
    with closing(make_envs(replace(recipe, vectorization=form), *specs)) as envs:
        envs.reset(0)
        steps = [envs.step(np.full((1, *specs[1].index_shape), a)) for a in actions]
    seen = [next(reversed(step.observations.values()))[0] for step in steps]
    return np.array(seen, float), [bool(step.truncated[0]) for step in steps]


PREPROCESSING = {"_target_": "gymnasium.wrappers.AtariPreprocessing", "noop_max": 0}


@pytest.mark.parametrize(
    ("frameskip", "wrappers"),
    [(3, [PREPROCESSING | {"frame_skip": 1}]), (1, [PREPROCESSING]), (2, [])],
)
def test_ales_vector_env_keeps_the_frameskip_and_the_step_limit(frameskip, wrappers):
    kwargs = {"frameskip": frameskip, "repeat_action_probability": 0.0}
    recipe = EnvRecipe("ALE/Freeway-v5", kwargs, wrappers=wrappers, max_episode_steps=20)
    (plain, ends), (quick, its_ends) = (played(recipe, f, [1] * 22) for f in ("sync", "native"))
    assert ends == its_ends == [step == 19 for step in range(22)]
    distances = [np.abs(plain[15] - frame).mean() for frame in quick]
    assert np.argmin(distances) == 15


@pytest.mark.parametrize("kwargs", [{"mode": 1}, {"difficulty": 1}, {"frameskip": (2, 5)}])
def test_what_ales_vector_env_lacks_is_named(kwargs):
    with pytest.raises(UserError, match=rf"cannot take .*{next(iter(kwargs))}"):
        played(EnvRecipe("ALE/Freeway-v5", kwargs), "native", [])


def test_envpool_keeps_a_step_limit_that_its_env_has_not():
    recipe = EnvRecipe("CliffWalking-v1", max_episode_steps=3)
    (plain, ends), (quick, its_ends) = (played(recipe, f, [0] * 9) for f in ("sync", "envpool"))
    assert ends == its_ends == [step % 4 == 2 for step in range(9)]
    assert np.array_equal(plain, quick)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("env_id", ["Humanoid-v4", "HumanoidStandup-v4"])
def test_envpools_humanoids_feel_the_ground(env_id):
    for form in "sync", "envpool":
        contact_forces = played(EnvRecipe(env_id), form, [2] * 20)[0][:, -84:]
        assert np.abs(contact_forces).max() > 10


def test_a_native_forms_first_step_is_stacked_on_its_first_frame():
    [stack] = played(EnvRecipe("CartPole-v1", frame_stack=2), "native", [0])[0]
    assert stack[1, 1] == pytest.approx(stack[0, 1] - 0.195, abs=0.01)  # the push, on the speed


def test_envpools_blackjack_is_refused():
    with pytest.raises(UserError, match="usable"):
        played(EnvRecipe("Blackjack-v1"), "envpool", [])
