"""A pool of Ray actors that each hold a copy of one object."""

import os
from typing import Any

from psotrain._extras import require

_TRIES = 3


class _Actor:
    def __init__(self, worker: Any) -> None:
        self._worker = worker

    def call(self, method: str, arguments: tuple[Any, ...]) -> Any:
        return getattr(self._worker, method)(*arguments)


class Pool:
    """Sends `worker` once. Its methods must not rely on earlier calls: an actor may be new."""

    def __init__(self, worker: Any, workers: int | None) -> None:
        self._ray = ray = require("ray", "ray")
        self._owns_ray = not ray.is_initialized()
        if self._owns_ray and os.environ.get("RAY_ADDRESS"):
            ray.init()
        elif self._owns_ray:
            os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
            ray.init(address="local", include_dashboard=False, _node_ip_address="127.0.0.1")
        self._worker = ray.put(worker)
        self.size = workers or max(1, int(ray.cluster_resources().get("CPU", 1)))
        self._actors = [self._spawn() for _ in range(self.size)]

    def _spawn(self) -> Any:
        return self._ray.remote(num_cpus=0)(_Actor).remote(self._worker)

    def share(self, value: Any) -> "Shared":
        """Store a large value once, for workers to fetch when they first need it."""
        return Shared(self._ray.put(value))

    def slices(self, count: int) -> list[slice]:
        """One even share of range(count) for each worker; some may be empty."""
        edges = [count * index // self.size for index in range(self.size + 1)]
        return [slice(start, end) for start, end in zip(edges, edges[1:], strict=False)]

    def map(self, method: str, calls: list[tuple[Any, ...]]) -> list[Any]:
        """Call `method` on worker i with `calls[i]`. A worker that dies is replaced."""
        pending = [
            actor.call.remote(method, call)
            for actor, call in zip(self._actors, calls, strict=False)
        ]
        return [self._collect(i, ref, method, calls[i]) for i, ref in enumerate(pending)]

    def _collect(self, index: int, ref: Any, method: str, call: tuple[Any, ...]) -> Any:
        errors = self._ray.exceptions
        for _ in range(_TRIES):
            try:
                return self._ray.get(ref)
            except errors.RayTaskError as error:
                raise error.cause from error
            except errors.RayActorError:
                self._actors[index] = self._spawn()
                ref = self._actors[index].call.remote(method, call)
        raise RuntimeError(f"a Ray worker died {_TRIES} times in a row on the same particles")

    def close(self) -> None:
        if self._ray.is_initialized():
            for actor in self._actors:
                self._ray.kill(actor)
            if self._owns_ray:
                self._ray.shutdown()
        self._actors = []


class Shared:
    """A value in Ray's object store."""

    def __init__(self, reference: Any) -> None:
        self._reference = reference
        self.key: str = reference.hex()

    def fetch(self) -> Any:
        return require("ray", "ray").get(self._reference)
