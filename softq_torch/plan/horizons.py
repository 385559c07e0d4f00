"""Whether a run can find its own discount."""

from collections.abc import Mapping
from typing import Any

from softq_torch.agent.settings import split
from softq_torch.config.job import Job
from softq_torch.config.keys import is_within
from softq_torch.config.schema import Config
from softq_torch.envs.facts import EnvFacts
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.plan.lines import Line
from softq_torch.spaces.observations import ObservationSpec
from softq_torch.support.components import locate

_FEWEST_STEPS = 20_000
# Under a lower one, the long horizon's noise can fix the policy on a safe habit, such as hovering.
_FIRST_TAU = 0.3
_KEY = "gamma, auto_gamma"


def first_gamma(config: Config, earlier: Mapping[str, Mapping[str, Any]]) -> float:
    """A run that starts from another's weights also starts in the horizon that it had found."""
    if config.gamma != "auto":
        return config.gamma
    inherited = earlier.get("init_from", {}).get("blueprint", {}).get("gamma")
    return (
        config.auto_gamma.short if inherited == config.auto_gamma.short else config.auto_gamma.long
    )


def with_a_horizon(
    config: Config,
    recipe: EnvRecipe | None,
    env: EnvFacts | None,
    reading: ObservationSpec,
    earlier: Mapping[str, Mapping[str, Any]],
    job: Job,
) -> tuple[Config, Line]:
    """``gamma`` stays auto only where the run races two."""
    keys = job.given_keys
    if config.gamma != "auto":
        source: Any = "guessed" if job.values["gamma"] == "auto" else "declared"
        return config, Line("Horizon", f"gamma is {config.gamma:g}", source, "gamma")
    if reason := _against_a_race(config, recipe, env, reading, earlier):
        gamma = first_gamma(config, earlier)
        line = Line("Horizon", f"gamma is {gamma:g}, as {reason}", "guessed", _KEY)
        return config.model_copy(update={"gamma": gamma}), line
    if "auto_gamma.short_lam" not in keys and any(is_within(key, "target") for key in keys):
        lanes = config.auto_gamma.model_copy(update={"short_lam": None})
        config = config.model_copy(update={"auto_gamma": lanes})
    value = (
        f"gamma {config.auto_gamma.long:g} races {config.auto_gamma.short:g} on the same episodes"
    )
    if "auto_tau.max" not in keys and config.auto_tau.max < _FIRST_TAU:
        bounds = config.auto_tau.model_copy(update={"max": _FIRST_TAU})
        config = config.model_copy(update={"auto_tau": bounds})
        value += f", with auto_tau.max={_FIRST_TAU}"
    return config, Line("Horizon", value, "guessed", _KEY)


def _against_a_race(
    config: Config,
    recipe: EnvRecipe | None,
    env: EnvFacts | None,
    reading: ObservationSpec,
    earlier: Mapping[str, Mapping[str, Any]],
) -> str | None:
    if not (env and recipe and config.eval.episodes and recipe.only is None):
        return "no env of its own evaluates the policy"
    of_the_prior = earlier.get("prior.path", {}).get("weights", ())
    remembers = split(config.network)[0].memory or any("memory." in name for name in of_the_prior)
    obstacles = {
        "tau is given": config.tau != "auto",
        "the limits are priced under one": config.limits,
        "the run is short": config.total_steps < _FEWEST_STEPS,
        "only learner=replay races": config.learner["_target_"]
        != "softq_torch.learners.ReplayLearner",
        "a game's score depends on the opponent": env.game,
        "pictures are too dear to learn twice": reading.has_image,
        "the error against Q* needs one": env.lists_dynamics,
        "a memory follows one policy": remembers,
        "the explorer follows one policy": getattr(
            locate(config.behavior["_target_"], "behavior"), "needs_replay", False
        ),
    }
    return next(filter(obstacles.get, obstacles), None)
