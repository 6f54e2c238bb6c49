"""Score points with a plain function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor


class FunctionScorer:
    def __init__(self, function: Callable[[Tensor], Any], vectorized: bool) -> None:
        self._function, self._vectorized = function, vectorized

    def score(self, points: Tensor) -> Tensor:
        """From points (n, dimensions) to values (n,)."""
        # The function may keep or overwrite what it is given.
        given = points.clone()
        if not self._vectorized:
            values = [_to_tensor(self._function(point), points) for point in given]
            if wrong := [value.shape for value in values if value.numel() != 1]:
                raise ValueError(
                    "with vectorized=False the function must return one number, of shape (); "
                    f"got shape {tuple(wrong[0])}"
                )
            return torch.stack([value.reshape(()) for value in values])
        losses = _to_tensor(self._function(given), points)
        if losses.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"the function must return one value for each row, of shape ({len(points)},); got "
                f"shape {tuple(losses.shape)}. If it takes one point, pass vectorized=False"
            )
        return losses.reshape(-1)


def _to_tensor(value: Any, like: Tensor) -> Tensor:
    if not isinstance(value, Tensor):
        array = np.array(value)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"the function must return numbers; got {repr(value)[:80]}")
        value = torch.from_numpy(array)
    return value.detach().to(like.device, torch.promote_types(like.dtype, torch.float32))
