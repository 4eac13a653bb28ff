"""Records an episode as an animated GIF."""

import io
from typing import Any

import gymnasium
from PIL import Image

from baselines.agents.base import AgentLike
from baselines.evaluation.play import evaluate
from rmab_envs.core import checks, render
from rmab_envs.core.env import Env
from rmab_envs.core.model import Model

MAX_STEPS = 2000
_MILLISECONDS = 12_000  # of the whole animation, as far as the limits on a frame allow
_SHORTEST_FRAME = 50  # milliseconds
_LONGEST_FRAME = 250
_LAST_MILLISECONDS = 2000


class _FrameRecorder(gymnasium.Wrapper):
    """Keeps a frame of each state, and cuts the episode short after `steps`."""

    def __init__(self, env: gymnasium.Env, steps: int) -> None:
        super().__init__(env)
        self.steps = steps
        self.frames: list[Image.Image] = []
        self.ended = False

    def _capture(self) -> None:
        inner: Any = self.unwrapped
        pixels = render.MODES["rgb_array"](inner._batch.picture(0))
        self.frames.append(Image.fromarray(pixels).quantize(64, Image.Quantize.FASTOCTREE))

    def reset(self, **options: Any) -> Any:
        outcome = self.env.reset(**options)
        self._capture()
        return outcome

    def step(self, action: Any) -> Any:
        obs, reward, terminated, truncated, info = self.env.step(action)
        self._capture()
        self.ended = terminated or truncated
        return obs, reward, terminated, truncated or len(self.frames) > self.steps, info


class Recording:
    """The first `steps` of the episode of `seed`, as `evaluate` plays it: its `frames` and its `episode_return`.

    `env` is the environment that the agent was built for, since the agent may read it.
    """

    def __init__(self, agent: AgentLike, env: gymnasium.Env | Model, seed: int, steps: int) -> None:
        recorder = _FrameRecorder(
            Env(env) if isinstance(env, Model) else env, checks.integer("steps", steps, 1, MAX_STEPS)
        )
        self.episode_return = evaluate(agent, recorder, 1, seed).mean
        self.frames = recorder.frames
        self.is_whole = recorder.ended

    def gif(self) -> bytes:
        first, *others = self.frames
        duration = min(max(_MILLISECONDS // len(others), _SHORTEST_FRAME), _LONGEST_FRAME)
        durations = [duration] * len(others) + [_LAST_MILLISECONDS]
        buffer = io.BytesIO()
        first.save(buffer, "GIF", save_all=True, append_images=others, duration=durations, loop=0, optimize=False)
        return buffer.getvalue()
