"""A pool of Ray actors that each hold a copy of one scorer."""

import warnings
from collections import Counter, deque
from contextlib import ExitStack
from itertools import pairwise
from typing import Any

import torch

from psotrain._cluster.connection import connected, import_ray, session
from psotrain._cluster.worker import Actor, Failure, Shared, freeze, pack

_TRIES = 3
_PATIENT_SECONDS = 60.0


class Pool:
    """The scorer's `score` must not rely on earlier calls: any actor may get any share.

    Shares depend on `size` alone, and go to whichever actors are running. So the losses are the
    same while the cluster is still growing, or after it has lost a machine.
    """

    def __init__(self, scorer: Any, workers: int | None) -> None:
        self._ray = ray = import_ray()
        frozen = freeze(scorer)
        with ExitStack() as stack:
            stack.enter_context(connected(workers))
            self._scorer, self._session = Shared(frozen), session()
            self.size = workers or max(1, int(ray.cluster_resources().get("CPU", 1)))
            self._class = ray.remote(num_cpus=1)(Actor)
            self._connection = stack.pop_all()
        self._idle: list[Any] = []
        #: For each awaited answer, its actor and its share; None while the actor is starting.
        self._busy: dict[Any, tuple[Any, int | None]] = {}
        self._failed_starts = 0

    def resend(self, scorer: Any) -> None:
        self._scorer = Shared(freeze(scorer))

    def slices(self, count: int) -> list[slice]:
        """One even share of range(count) for each worker; some may be empty."""
        edges = [count * index // self.size for index in range(self.size + 1)]
        return [slice(start, end) for start, end in pairwise(edges)]

    def map(self, calls: list[tuple[Any, ...]]) -> list[Any]:
        """`score(*call)` for each call. A worker that dies is replaced, and its call made again."""
        if session() != self._session:
            raise RuntimeError("Ray was shut down while backend='ray' was using it; start anew")
        # Answers to a map that ended in an error are of no use now.
        self._busy = {answer: (actor, None) for answer, (actor, _) in self._busy.items()}
        waiting, deaths = deque(range(len(calls))), Counter[int]()
        answers: dict[int, Any] = {}
        while len(answers) < len(calls):
            self._hire(len(calls))
            while waiting and self._idle:
                share = waiting.popleft()
                answer = self._idle[-1].score.remote(self._scorer, pack(calls[share]))
                self._busy[answer] = (self._idle.pop(), share)
            for done in self._next_done():
                self._collect(done, answers, waiting, deaths)
        return [answers[share] for share in range(len(calls))]

    def _hire(self, count: int) -> None:
        while len(self._idle) + len(self._busy) < count:
            actor = self._class.remote(torch.get_default_dtype())
            self._busy[actor.ready.remote()] = (actor, None)

    def _collect(
        self, done: Any, answers: dict[int, Any], waiting: deque[int], deaths: Counter[int]
    ) -> None:
        ray = self._ray
        actor, share = self._busy.pop(done)
        try:
            answer = ray.get(done)
        except ray.exceptions.RayError as error:
            ray.kill(actor)
            self._count_death(share, deaths, error)
            waiting.extend([] if share is None else [share])
            return
        self._idle.append(actor)
        self._failed_starts = 0
        if share is not None:
            if isinstance(answer, Failure):
                raise answer.error()
            answers[share] = answer

    def _count_death(self, share: int | None, deaths: Counter[int], error: Exception) -> None:
        if share is None:
            self._failed_starts += 1
            if self._failed_starts >= _TRIES * self.size:
                self._failed_starts = 0
                raise RuntimeError(
                    f"Ray's workers cannot start; is psotrain installed on every machine? {error}"
                ) from error
            return
        deaths[share] += 1
        # After a machine is lost, a share can meet several of its idle workers in a row.
        if deaths[share] >= _TRIES + len(self._idle):
            raise RuntimeError(
                f"{deaths[share]} Ray workers died on the same particles; they may crash the "
                f"process or run it out of memory. {error}"
            ) from error

    def _next_done(self) -> list[Any]:
        """All that have arrived: a wait for each would cost the square of the pool's size."""
        awaited = list(self._busy)
        while not (first := self._ray.wait(awaited, timeout=_PATIENT_SECONDS)[0]):
            if all(share is None for _, share in self._busy.values()):
                warnings.warn(
                    "backend='ray' is still waiting for its first worker. Each needs one free CPU "
                    "of the cluster; see `ray status`.",
                    RuntimeWarning,
                    stacklevel=2,
                )
        return self._ray.wait(awaited, num_returns=len(awaited), timeout=0)[0] or first

    def close(self) -> None:
        actors = self._idle + [actor for actor, _ in self._busy.values()]
        self._idle, self._busy = [], {}
        with self._connection:
            if session() == self._session:
                for actor in actors:
                    self._ray.kill(actor)
