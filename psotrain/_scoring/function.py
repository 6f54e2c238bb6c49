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
            values = [self._call(point) for point in given]
            if wrong := [value.shape for value in values if value.numel() != 1]:
                raise ValueError(
                    "with vectorized=False the function must return one number, of shape (); "
                    f"got shape {tuple(wrong[0])}"
                )
            return torch.stack([value.reshape(()) for value in values])
        losses = self._call(given)
        if losses.shape not in ((len(points),), (len(points), 1)):
            raise ValueError(
                f"the function must return one value for each row, of shape ({len(points)},); got "
                f"shape {tuple(losses.shape)}. If it takes one point, pass vectorized=False"
            )
        return losses.reshape(-1)

    def _call(self, given: Tensor) -> Tensor:
        try:
            value = self._function(given)
        except Exception as error:
            error.add_note(
                f"The function was given a {given.dtype} tensor of shape {tuple(given.shape)}. "
                "NumPy code needs x.numpy() first"
                + ("; a function of one point needs vectorized=False." if self._vectorized else ".")
            )
            raise
        return to_losses(value, given.device, "the function must return")


def to_losses(value: Any, device: torch.device, demand: str) -> Tensor:
    """Real numbers of any kind as a float tensor, with all their digits.

    `demand` opens the message of the error for anything else.
    """
    if isinstance(value, list | tuple):
        value = [item.tolist() if isinstance(item, Tensor) else item for item in value]
    if not isinstance(value, Tensor) and (array := np.array(value)).dtype.kind in "biuf":
        value = torch.from_numpy(array.astype(np.float64))
    if not isinstance(value, Tensor) or value.is_complex():
        raise TypeError(f"{demand} real numbers; got {repr(value)[:80]}")
    # Apple's GPUs have no float64.
    return value.detach().to(device, torch.float32 if device.type == "mps" else torch.float64)
