"""Filming an episode, with no display."""

import inspect
import io
import os
import sys
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any
from unittest.mock import patch

import gymnasium as gym
import numpy as np
from PIL import Image

from softq_torch.agent.acting import Actor
from softq_torch.behaviors.playing import play
from softq_torch.core.policy import SoftQ
from softq_torch.envs.episodes import ReplayableEpisodes
from softq_torch.envs.recipe import EnvRecipe
from softq_torch.errors import UserError, import_extra
from softq_torch.evaluation.evaluator import Evaluator
from softq_torch.programs.program import Mode
from softq_torch.support.files import replacing

MOST_FRAMES = 1000
_LONG_SIDE = 400  # pixels


@dataclass(frozen=True)
class Film:
    frames: list[Image.Image]
    frames_per_second: float

    def gif(self) -> bytes:
        file = io.BytesIO()
        # Browsers show a frame of under 20 ms for 100.
        duration = max(round(1000 / self.frames_per_second), 20)
        first, *rest = self.frames
        first.save(file, "GIF", save_all=True, append_images=rest, duration=duration, loop=0)
        return file.getvalue()

    def mp4(self) -> bytes:
        ffmpeg = import_extra("imageio_ffmpeg", "video", "An .mp4 video")
        with TemporaryDirectory() as folder:
            path = Path(folder, "film.mp4")
            size, rate = self.frames[0].size, self.frames_per_second
            writer = ffmpeg.write_frames(str(path), size, fps=rate, macro_block_size=2)
            writer.send(None)
            for frame in self.frames:
                writer.send(frame.convert("RGB").tobytes())
            writer.close()
            return path.read_bytes()

    def save(self, path: Path) -> None:
        content = self.mp4() if path.suffix.lower() == ".mp4" else self.gif()
        with replacing(path) as file:
            file.write(content)


class NotDrawnError(UserError):
    """The env's own ``render`` failed."""


def film_episode(evaluator: Evaluator, agent: SoftQ, seed: int, greedy: bool = True) -> Film:
    with _no_display(), _rendering_env(evaluator.recipe) as env:
        episodes = ReplayableEpisodes(env, _filmed(evaluator.recipe), *evaluator.specs)
        frames = list(_frames(episodes, agent, seed, greedy and not agent.needs_draws))
    return Film(frames, env.metadata.get("render_fps") or 15)


def require_rendering(recipe: EnvRecipe) -> None:
    with _no_display():
        _rendering_env(recipe).close()


def _no_display() -> Any:
    drivers = {"SDL_VIDEODRIVER", "SDL_AUDIODRIVER"} - os.environ.keys()
    settings = dict.fromkeys(drivers, "dummy")
    if sys.platform == "linux" and not os.environ.keys() & {
        "DISPLAY",
        "WAYLAND_DISPLAY",
        "MUJOCO_GL",
    }:
        settings["MUJOCO_GL"] = "egl"
    return patch.dict(os.environ, settings)


def _filmed(recipe: EnvRecipe) -> EnvRecipe:
    """It is made in this process, with the index after those of evaluation."""
    return replace(recipe, vectorization="sync", first_index=recipe.first_index + recipe.num_envs)


def _rendering_env(recipe: EnvRecipe) -> gym.Env:
    recipe = _filmed(recipe)
    sets_own_mode = (
        recipe.factory and "render_mode" not in inspect.signature(recipe.factory).parameters
    )
    refusal = UserError(f"{recipe.id} cannot be filmed: it needs render_mode='rgb_array'.")
    try:
        with warnings.catch_warnings(action="ignore"):
            env = recipe.make() if sets_own_mode else recipe.make(render_mode="rgb_array")
    except UserError:  # it was made before with no render_mode
        raise refusal from None
    if env.render_mode != "rgb_array" or "rgb_array" not in env.metadata.get("render_modes", ()):
        env.close()
        raise refusal
    return env


def _frames(
    episodes: ReplayableEpisodes, agent: SoftQ, seed: int, greedy: bool
) -> Iterator[Image.Image]:
    observation, rng = episodes.reset(seed), np.random.default_rng(seed)
    actor = Actor(agent, 1, Mode.EAGER)
    yield _picture(episodes.env)
    for _ in range(MOST_FRAMES - 1):
        actions, _ = play(actor, {name: x[None] for name, x in observation.items()}, rng, greedy)
        actor.advance(actions)
        observation, _, terminated, truncated, _ = episodes.step(actions.tolist()[0])
        yield _picture(episodes.env)
        if terminated or truncated:
            return


def _picture(env: gym.Env) -> Image.Image:
    try:
        pixels = np.asarray(env.render())
    except Exception as error:  # each graphics library has errors of its own
        raise NotDrawnError(
            f"The env cannot be drawn here ({type(error).__name__}: {error!s:.200}). With no "
            "display, MuJoCo needs EGL: on Debian, install libegl1."
        ) from None
    image = Image.fromarray((pixels * 255 if pixels.dtype.kind == "f" else pixels).astype(np.uint8))
    zoom = _LONG_SIDE / max(image.size)
    width, height = (2 * max(round(side * zoom / 2), 1) for side in image.size)
    resampling = Image.Resampling.NEAREST if zoom > 1 else Image.Resampling.BOX
    image = image.convert("RGB").resize((width, height), resampling)
    return image.quantize(method=Image.Quantize.FASTOCTREE)  # a third of the memory
