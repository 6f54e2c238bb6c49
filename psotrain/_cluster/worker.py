"""What runs in a Ray actor, and the form in which things travel to and from it."""

import io
import pickle
import traceback
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from psotrain._base.trees import map_leaves
from psotrain._cluster.connection import import_ray


def freeze(value: Any) -> bytes:
    """Any object, with its closures, and with the memory that its tensors share still shared."""
    file = io.BytesIO()
    try:
        torch.save(value, file, pickle_module=import_ray().cloudpickle, pickle_protocol=5)
    except (TypeError, ValueError, RuntimeError, pickle.PicklingError) as error:
        raise TypeError(
            "backend='ray' sends the model, the loss, the function or the environment to its "
            f"workers, and one of them cannot be pickled: {error}. Open files, locks and the like "
            "inside the function that uses them"
        ) from error
    return file.getvalue()


def pack(value: Any) -> Any:
    """Wrap each tensor so that it travels as an array, and arrives as a tensor.

    torch's own pickling is slow, and sends a slice with all the storage behind it.
    """
    return map_leaves(lambda leaf: _Packed(leaf) if isinstance(leaf, Tensor) else leaf, value)


class _Packed:
    def __init__(self, tensor: Tensor) -> None:
        if tensor.device.type != "cpu":
            raise ValueError(
                f"backend='ray' scores on CPUs; got tensors on {tensor.device}. Move them to the "
                "CPU, or use backend='local'"
            )
        self._tensor = tensor.detach()

    def __reduce__(self) -> Any:
        tensor = self._tensor
        if tensor.layout != torch.strided or not tensor.numel():
            return tensor.clone().__reduce_ex__(pickle.DEFAULT_PROTOCOL)
        # As bytes, since NumPy has no bfloat16.
        raw = tensor.contiguous().as_strided((tensor.numel(),), (1,)).view(torch.uint8).numpy()
        return _unpack, (raw, tensor.dtype, tuple(tensor.shape))


def _unpack(raw: np.ndarray, dtype: torch.dtype, shape: tuple[int, ...]) -> Tensor:
    # Ray's arrays are read-only, and not aligned as torch's are, which can change rounding.
    tensor = torch.empty(shape, dtype=dtype)
    tensor.view(-1).view(torch.uint8).numpy()[:] = raw
    return tensor


class Shared:
    """A large value in Ray's object store, for workers to fetch when they first need it."""

    def __init__(self, value: Any) -> None:
        self._reference = import_ray().put(pack(value))
        self.key: str = self._reference.hex()

    def fetch(self) -> Any:
        return import_ray().get(self._reference)


class Failure(NamedTuple):
    """An exception in a worker. Many cannot be pickled, so its text travels beside it."""

    pickled: bytes
    summary: str
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        try:
            pickled = import_ray().cloudpickle.dumps(error)
        except Exception:
            pickled = b""
        trace = "".join(traceback.format_exception(error))
        return cls(pickled, f"{type(error).__name__}: {error}", trace)

    def error(self) -> BaseException:
        """The same exception if it can be rebuilt, with the worker's traceback as a note."""
        try:
            error = pickle.loads(self.pickled)
        except Exception:
            error = None
        if f"{type(error).__name__}: {error}" != self.summary:
            error = RuntimeError(self.summary)
        error.add_note(f"In a Ray worker:\n{self.trace}")
        return error


class Actor:
    def __init__(self, default_dtype: torch.dtype) -> None:
        # An actor has reserved one CPU, whatever OMP_NUM_THREADS it has inherited.
        torch.set_num_threads(1)
        torch.set_default_dtype(default_dtype)
        self._key, self._scorer = "", None

    def ready(self) -> None:
        """Returns once the actor has found a CPU and started."""

    def score(self, scorer: Shared, arguments: tuple[Any, ...]) -> Any:
        """`score(*arguments)` of the frozen `scorer`, or a `Failure`."""
        try:
            if scorer.key != self._key:
                self._scorer = torch.load(io.BytesIO(scorer.fetch()), weights_only=False)
                self._key = scorer.key
            return pack(self._scorer.score(*arguments))  # type: ignore[attr-defined]
        except (Exception, SystemExit) as error:
            return Failure.of(error)
