"""Film one episode of a policy."""

import math
import os
from contextlib import closing
from typing import Any

from torch import nn

from psotrain._extras import require
from psotrain._scoring.episodes import play_model
from psotrain._scoring.task import Task, open_environment

#: Viewers slow down a GIF whose frames are much shorter than this.
_FRAME_SECONDS = 0.04
_WIDTH = 400


def write_gif(
    model: nn.Module, environment: str, path: str | os.PathLike[str], seed: int = 0
) -> float:
    """Write the episode that starts from `seed` to `path`, at true speed. Returns its return."""
    gym, image = require("gymnasium", "control"), require("PIL.Image", "control")
    with closing(open_environment(environment)) as sample:
        modes, rate = sample.metadata.get("render_modes", []), sample.metadata.get("render_fps")
    if "rgb_array" not in modes:
        raise ValueError(f"a GIF needs the render mode 'rgb_array'; {environment} has {modes}")
    rate = rate or 1 / _FRAME_SECONDS
    stride, frames = math.ceil(rate * _FRAME_SECONDS), []

    class Filmed(gym.Wrapper):  # type: ignore[name-defined]
        steps = 0

        def step(self, action: Any) -> Any:
            if self.steps % stride == 0:
                frame = image.fromarray(self.env.render())
                frame.thumbnail((_WIDTH, _WIDTH))
                frames.append(frame.quantize(64))
            self.steps += 1
            return self.env.step(action)

    task = Task(lambda: Filmed(open_environment(environment, render_mode="rgb_array")))
    (earned,) = play_model(model, task, [seed])
    if not frames:
        raise ValueError("the model's first output is NaN or infinite, so there is nothing to film")
    duration = round(1000 * stride / rate)
    frames[0].save(path, "GIF", save_all=True, append_images=frames[1:], duration=duration, loop=0)
    return float(earned)
