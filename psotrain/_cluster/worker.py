"""What runs in a worker, be it a Ray actor or a local process."""

import pickle
import time
from importlib import import_module
from typing import Any

import torch

from psotrain._cluster.parcels import Failure, dump, thaw


class Worker:
    """Keeps the scorer in slot 0, and the arguments that all calls share in the slots after it."""

    def __init__(self, default_dtype: torch.dtype, pickler: str) -> None:
        # A worker stands for one CPU, whatever OMP_NUM_THREADS it has inherited.
        torch.set_num_threads(1)
        torch.set_default_dtype(default_dtype)
        self._pickler = import_module(pickler)
        self._slots: dict[int, Any] = {}

    def ready(self) -> None:
        """Returns once the worker has started."""

    def score(self, order: Any, *parcels: Any) -> bytes | Failure:
        """The scorer's answer and the seconds that it took, pickled.

        `order` holds the slots that `parcels` go to, how many are in use, and the call itself.
        """
        try:
            slots, count, call = _opened(order)
            for slot, parcel in zip(slots, parcels, strict=True):
                self._slots[slot] = _opened(parcel) if slot else thaw(_opened(parcel))
            scorer, *shared = (self._slots[slot] for slot in range(count))
            started = time.perf_counter()
            answer = scorer.score(*shared, *call)
            return dump((answer, time.perf_counter() - started))
        except (Exception, SystemExit) as error:
            return Failure.of(error, self._pickler)


def _opened(parcel: Any) -> Any:
    """A parcel is a tuple of one value. Ray has already unpickled those from its store."""
    return (pickle.loads(parcel) if isinstance(parcel, bytes) else parcel)[0]
