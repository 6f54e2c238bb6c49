"""Build a method from settings, and carry its state."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from psotrain._settings.swarm import Settings, choose_method, resolve
from psotrain._swarm.classic import Classic
from psotrain._swarm.cooperative import ONE_BLOCK, PER_UNIT, Cooperative
from psotrain._swarm.random import Random
from psotrain._swarm.rows.method import PER_ROW, RowSwarms
from psotrain._swarm.space import Space

Method = Classic | Cooperative | RowSwarms
#: Version 2 adds the per-row method. The others are still written as version 1.
STATE_VERSION = 2
#: The most weights for which method="auto" picks the classic method.
CLASSIC_UP_TO = 100


def build_method(
    name: str,
    given: Settings,
    defaults: Settings,
    dimensions: int,
    like: Tensor,
    runs: int = 1,
    scale: Tensor | None = None,
    blocks: list[Tensor] | None = None,
) -> tuple[Method, Settings]:
    """The method and its resolved settings.

    `name` is that of a method, or "rows" for the cooperative one with that split. `like` gives the
    dtype and device. With `scale`, it is also the point to start around.
    """
    settings = resolve(given, defaults)
    random = Random(settings.seed, like.dtype, like.device)
    space = Space(settings, dimensions, random, None if scale is None else like, scale)
    if name == "classic":
        return Classic(settings, space, runs, random), settings
    if name == "rows":
        return RowSwarms(settings, space, random), settings
    return Cooperative(settings, space, runs, random, blocks), settings


def method_for_weights(given: Settings, count: int) -> str:
    return choose_method(given, "classic" if count <= CLASSIC_UP_TO else "cooperative")


def build_for_weights(
    name: str, given: Settings, start: Tensor, scale: Tensor, blocks: list[Tensor] | None
) -> tuple[Method, Settings]:
    """A method for a network, starting around its present weights at each layer's `scale`."""
    if not start.isfinite().all():
        raise ValueError("the model's weights hold NaN or infinity; initialise them again")
    count = len(start)
    # The more weights move at once, the less each may move.
    share = min(1.0, 8 / count**0.5)
    defaults = Settings(max_velocity=2 * share * float(scale.mean()))
    if given.init_range:
        defaults = Settings(velocity_share=share)
    if count <= CLASSIC_UP_TO:
        # A small network can be caught in a local minimum. A large one only lacks time.
        defaults = replace(defaults, restart_after=max(10, count // 2))
    if name != "classic":
        defaults = PER_ROW if name == "rows" else PER_UNIT if blocks else ONE_BLOCK
    return build_method(name, given, defaults, count, start, 1, scale, blocks)


def method_state(method: Method | None) -> dict[str, Any]:
    if method is None:
        return {"version": 1, "method": None}
    header = {"version": 1, "method": method.name, "blocks": method.blocks}
    if isinstance(method, RowSwarms):
        header |= {"version": 2, "split": "rows"}
    start = None if method.start is None else method.start.clone()
    return header | {"start": start} | method.state_dict()


def check_state(state: Any, method: str, mark: str) -> None:
    """Refuse a state of another version or method, or that lacks its owner's key `mark`."""
    if not isinstance(state, dict) or not {"version", "method", mark} <= set(state):
        raise ValueError("this is not a state that psotrain saved for this kind of object")
    if state["version"] not in range(1, STATE_VERSION + 1):
        raise ValueError(
            f"the state has version {state['version']}, and this psotrain reads up to version "
            f"{STATE_VERSION}; upgrade psotrain"
        )
    if state["method"] and method not in ("auto", state["method"]):
        raise ValueError(f"the state is of method={state['method']!r}, not {method!r}")


def restore_for_weights(
    state: dict[str, Any], given: Settings, start: Tensor, scale: Tensor
) -> tuple[Method | None, Settings]:
    if state["method"] is None:
        return None, given
    blocks = state["blocks"] and [torch.as_tensor(b, device=start.device) for b in state["blocks"]]
    # Restarts scatter the swarm around the point where it first began.
    start = start if state["start"] is None else state["start"].to(start)
    method, settings = build_for_weights(
        state.get("split", state["method"]), given, start, scale, blocks
    )
    method.load_state_dict(state)
    return method, settings
