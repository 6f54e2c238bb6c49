"""The training script of the experiment three_hosts: `JOB FOLDER MODE`, run on the head.

It asks for kills, and reports, in lines that begin with "!". Then it waits for an empty line.
"""

import os
import socket
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from torch import nn
from torch.nn import functional as F

from psotrain import PSOTrainer, Result, minimize
from psotrain.control import train_policy

SPLITS = ["rows", "units", "block"]
HOSTS, ITERATIONS = 3, 40
Mark = Callable[[], None]


def function(mark: Mark, settings: dict[str, Any], limits: dict[str, Any]) -> Result:
    def bowl(points: torch.Tensor) -> torch.Tensor:
        mark()
        return (points - 1).square().sum(1)

    return minimize(bowl, bounds=[(-5, 5)] * 10, **settings, **limits)


def policy(mark: Mark, settings: dict[str, Any], limits: dict[str, Any]) -> Result:
    def pendulum() -> gym.Env:
        mark()
        return gym.make("Pendulum-v1", max_episode_steps=30)

    model = nn.Sequential(nn.Linear(3, 8), nn.Tanh(), nn.Linear(8, 1))
    return train_policy(model, pendulum, validation_episodes=6, **settings, **limits)


def network(mark: Mark, settings: dict[str, Any], limits: dict[str, Any], **method: str) -> Result:
    def loss(output: torch.Tensor, target: torch.Tensor) -> torch.Tensor:
        mark()
        return F.cross_entropy(output, target)

    # The table is large enough to travel through the object store.
    X = torch.randn(4000, 16)
    model = nn.Sequential(nn.Linear(16, 12), nn.Tanh(), nn.Linear(12, 3))
    trainer = PSOTrainer(model, loss, **method, **settings)
    return trainer.fit(X, X[:, :3].argmax(1), batch_size=128, **limits)


JOBS = {
    "minimize": function,
    "train_policy": policy,
    "classic": partial(network, method="classic"),
    **{split: partial(network, split=split) for split in SPLITS},
}


def tell(*words: object) -> None:
    print("!", *words, flush=True)
    sys.stdin.readline()


def run(
    job: str, marks: Path, kills: list[str], resumes: bool, **limits: Any
) -> tuple[Result, int]:
    """The result on Ray, and how many hosts scored. Kills begin once all of them have."""
    driver = socket.gethostname(), os.getpid()

    def mark() -> None:
        if (place := (socket.gethostname(), os.getpid())) != driver:
            (marks / "{} {}".format(*place)).touch()

    def hosts() -> int:
        return len({path.name.split()[0] for path in marks.iterdir()})

    def between_iterations(result: Result) -> None:
        if resumes and result.iterations == 1:
            sys.exit("the run began anew, and did not go on from its checkpoint")
        if hosts() < HOSTS:
            time.sleep(2)
        elif kills and result.iterations % 4 == 0:
            tell(kills.pop(0), os.getpid(), result.iterations)

    settings = {"backend": "ray", "workers": HOSTS}
    return seeded(job, mark, settings, callbacks=[between_iterations], **limits), hosts()


def seeded(job: str, mark: Mark, settings: dict[str, Any], **limits: Any) -> Result:
    torch.manual_seed(0)
    limits |= {"iterations": ITERATIONS, "progress": False}
    return JOBS[job](mark, settings | {"seed": 0}, limits)


def main(job: str, folder: str, mode: str) -> None:
    kills = {"kills": ["worker", "host"], "driver": ["driver"]}.get(mode, [])
    limits: dict[str, Any] = {}
    if mode in ("driver", "resume"):
        limits = {"checkpoint": f"{folder}/{job}.ckpt", "checkpoint_interval": 0, "resume": True}
    result, hosts = run(job, Path(folder) / "marks", kills, mode == "resume", **limits)
    if kills:
        sys.exit(f"the run ended before these kills: {kills}")
    local = seeded(job, lambda: None, {})
    same = result.position.equal(local.position) and result.history["loss"] == local.history["loss"]
    pause = torch.tensor(result.history["time"]).diff().max()
    gap = (result.position - local.position).abs().max()
    tell("result", hosts, f"{pause:.0f}", "same" if same else f"differs by {gap:.1e}")


if __name__ == "__main__":
    main(*sys.argv[1:])
