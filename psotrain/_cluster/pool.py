"""A pool of workers that each hold a copy of one scorer."""

import itertools
import pickle
import queue
import warnings
from collections import Counter, deque
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

from psotrain._cluster import shares
from psotrain._cluster.crews import Crew, ProcessCrew, RayCrew
from psotrain._cluster.parcels import Failure, freeze
from psotrain._settings.swarm import Settings

_TRIES = 3
_PATIENT_SECONDS = 60.0


def wants_pool(settings: Settings) -> bool:
    return settings.backend == "ray" or (settings.workers or 1) > 1


def open_pool(scorer: Any, settings: Settings) -> "Pool":
    """Ray actors with backend="ray", and else local processes. The caller closes the pool."""
    return Pool(scorer, settings.workers, RayCrew if settings.backend == "ray" else ProcessCrew)


class Shared:
    """A value that goes to each worker once, however many calls use it. From `Pool.share`."""

    _keys = itertools.count()

    def __init__(self, parcel: Any) -> None:
        self.parcel, self.key = parcel, next(self._keys)


@dataclass(eq=False)
class _Hand:
    worker: Any
    #: The key of what the worker holds in each slot.
    holds: dict[int, int] = field(default_factory=dict)
    #: The call that it works on; None while it starts, or if its answer is no longer wanted.
    call: int | None = None


class _Round:
    """The calls of one `map`."""

    def __init__(self, count: int) -> None:
        self.waiting, self.deaths = deque(range(count)), Counter[int]()
        self.answers: dict[int, Any] = {}


class Pool:
    """The scorer's `score` must not rely on earlier calls: any worker may get any of them.

    Calls go to whichever workers are free. So the losses are the same while a cluster is still
    growing, or after it has lost a machine.
    """

    def __init__(self, scorer: Any, workers: int | None, crew: type[Crew]) -> None:
        self._crew = crew()
        frozen = freeze(scorer, self._crew.pickler)
        self.size = self._crew.open(workers)
        self._scorer = self.share(frozen)
        self._one_by_one = not getattr(scorer, "_vectorized", True)
        self._planner = shares.Planner(self.size)
        self._idle: list[_Hand] = []
        self._busy: set[_Hand] = set()
        self._arrivals: queue.SimpleQueue[tuple[_Hand, Future[Any]]] = queue.SimpleQueue()
        self._failed_starts = 0

    def share(self, value: Any) -> Shared:
        self._crew.check()
        return Shared(self._crew.parcel(value, self._crew.pickler))

    def resend(self, scorer: Any) -> None:
        self._planner = shares.Planner(self.size)
        self._scorer = self.share(freeze(scorer, self._crew.pickler))

    def slices(self, count: int) -> list[slice]:
        return shares.even(count, self.size)

    def map(self, calls: list[tuple[Any, ...]], shared: tuple[Any, ...] = ()) -> list[Any]:
        """`score(*shared, *call)` for each call. If a worker dies, its call is made again.

        Calls and answers hold tensors and plain values. Each of `shared` may be any object, and is
        stored once. One that comes from `share` is not even sent again.
        """
        return [answer for answer, _ in self._timed(calls, shared)]

    def map_rows(self, columns: tuple[Any, ...]) -> list[Any]:
        """`score(*part)` for consecutive parts of the rows of `columns`."""
        count = len(columns[0])
        # A batch may round differently at another size, so its size must not depend on a clock.
        parts = self._planner.cut(count) if self._one_by_one else self.slices(count)
        calls = [tuple(each[part] for each in columns) for part in parts if part.stop > part.start]
        answers, seconds = zip(*self._timed(calls, ()), strict=True)
        self._planner.observe([len(call[0]) for call in calls], list(seconds))
        return list(answers)

    def _timed(self, calls: list[tuple[Any, ...]], shared: tuple[Any, ...]) -> list[Any]:
        """Each call's answer, with the seconds that its worker took."""
        self._crew.check()
        slots = [self._scorer, *(s if isinstance(s, Shared) else self.share(s) for s in shared)]
        for hand in self._busy:  # Left over from a map that ended in an error.
            hand.call = None
        work = _Round(len(calls))
        while len(work.answers) < len(calls):
            self._hire(min(self.size, len(calls)))
            while work.waiting and self._idle:
                index = work.waiting.popleft()
                self._send(index, calls[index], slots)
            self._collect(*self._next_arrival(), work)
        return [work.answers[index] for index in range(len(calls))]

    def _hire(self, count: int) -> None:
        while len(self._idle) + len(self._busy) < count:
            hand = _Hand(self._crew.hire())
            self._await(hand, self._crew.call(hand.worker, "ready"))

    def _send(self, index: int, call: tuple[Any, ...], slots: list[Shared]) -> None:
        hand = self._idle[-1]
        news = {slot: each for slot, each in enumerate(slots) if hand.holds.get(slot) != each.key}
        order = self._crew.parcel((list(news), len(slots), call), pickle)
        future = self._crew.call(hand.worker, "score", order, *(s.parcel for s in news.values()))
        hand.holds |= {slot: each.key for slot, each in news.items()}
        hand.call = index
        self._await(self._idle.pop(), future)

    def _await(self, hand: _Hand, future: Future[Any]) -> None:
        self._busy.add(hand)
        arrivals = self._arrivals
        future.add_done_callback(lambda done: arrivals.put((hand, done)))

    def _next_arrival(self) -> tuple[_Hand, Future[Any]]:
        while True:
            try:
                return self._arrivals.get(timeout=_PATIENT_SECONDS)
            except queue.Empty:
                self._crew.check()
                if all(hand.call is None for hand in self._busy):
                    message = f"psotrain is still waiting for its first worker. {self._crew.advice}"
                    warnings.warn(message, RuntimeWarning, stacklevel=2)

    def _collect(self, hand: _Hand, done: Future[Any], work: _Round) -> None:
        self._busy.remove(hand)
        try:
            answer = done.result()
        except self._crew.death as error:
            self._crew.dismiss(hand.worker)
            self._count_death(hand.call, work, error)
            return
        self._idle.append(hand)
        self._failed_starts = 0
        if isinstance(answer, Failure):
            hand.holds.clear()
        if hand.call is not None:
            if isinstance(answer, Failure):
                raise answer.error()
            work.answers[hand.call] = pickle.loads(answer)

    def _count_death(self, call: int | None, work: _Round, error: Exception) -> None:
        if call is None:
            self._failed_starts += 1
            if self._failed_starts >= _TRIES * self.size:
                self._failed_starts = 0
                raise RuntimeError(f"workers cannot start. {self._crew.advice} {error}") from error
            return
        work.deaths[call] += 1
        # After a machine is lost, a call can meet several of its idle workers in a row.
        if work.deaths[call] >= _TRIES + len(self._idle):
            raise RuntimeError(
                f"{work.deaths[call]} workers died on the same particles; they may crash the "
                f"process or run it out of memory. {error}"
            ) from error
        work.waiting.append(call)

    def close(self) -> None:
        hands, self._idle, self._busy = [*self._idle, *self._busy], [], set()
        try:
            for hand in hands:
                self._crew.dismiss(hand.worker)
        finally:
            self._crew.close()
