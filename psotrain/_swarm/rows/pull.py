"""Turn a part's fit into a pull of steady size, evened out over the directions of its inputs."""

import math
from typing import Any

import torch
from torch import Tensor

from psotrain._base.places import Part

#: Each direction of the inputs is scaled by its power to this exponent, after adding a share of
#: the mean power to all.
_EXPONENT, _DAMPING = -0.5, 0.1
#: Inputs are whitened in blocks of at most this many, which bounds time and memory.
_BLOCK = 1024
#: Inputs are sampled in a few turns before each refit, and this many positions at a time.
_SAMPLES, _POSITIONS, _NEWEST_SHARE = 4, 1024, 0.15
#: A narrow layer is refitted at least so often; a wide one, whose refit is costly, ever less.
_REFIT_EVERY, _NARROW = 40, 300
_MEMORY = 0.98
#: A weight of more than so many times the usual size shrinks no faster, so any steady pull wins.
_LARGE = 4


class Pull:
    def __init__(self, scale: float, **state: Any) -> None:
        self._scale = scale
        self._turns, self._refit, self._samples, self._power = 0, 0, 0, 0.0
        #: For each block of inputs; a vector if that is all of a diagonal matrix.
        self._covariances: list[Tensor] = []
        self._whiteners: list[Tensor] = []
        vars(self).update({f"_{name}": value for name, value in state.items()})

    def shrunk(self, fit: Tensor, weights: Tensor, share: float) -> Tensor:
        """`fit` with a pull toward 0, which is `share` of the usual pull for a usual weight.

        So it fades as the fits do, and holds back only what the rows do not agree on.
        `weights` is overwritten.
        """
        limit = _LARGE * self._scale
        factor = share * self._power**0.5 / self._scale
        return torch.sub(fit, weights.clamp_(-limit, limit), alpha=factor, out=weights)

    def __call__(self, part: Part, fit: Tensor) -> tuple[Tensor, float]:
        """The pull is the matrix times the number; its running root mean square is `scale`."""
        if part.design is not None:
            if self._turns > self._refit - _SAMPLES:
                self._observe(part.design(_POSITIONS).to(fit.dtype))
            if self._turns >= self._refit:
                self._whiteners = [_whitener(each) for each in self._covariances]
                narrow = fit.shape[1] < _NARROW or self._whiteners[0].ndim == 1
                wait = min(self._turns, _REFIT_EVERY) if narrow else 4 * self._turns + 8
                self._refit = self._turns + max(_SAMPLES, wait)
            fit = self._whitened(fit)
        self._turns += 1
        power = float(torch.linalg.vector_norm(fit)) ** 2 / fit.numel()
        if not math.isfinite(power):
            return torch.zeros_like(fit), 0.0
        self._power += (power - self._power) * (1 - _MEMORY) / (1 - _MEMORY**self._turns)
        return fit, self._scale / self._power**0.5 if self._power > 1e-60 else 0.0

    def _observe(self, design: Tensor) -> None:
        design = design.nan_to_num(0.0, 0.0, 0.0)
        seen = [design]
        if design.ndim == 2:
            blocks = design.chunk(-(-design.shape[1] // _BLOCK), 1)
            seen = [(block.T @ block).div_(len(block)) for block in blocks]
        self._samples += 1
        share = max(1 / self._samples, _NEWEST_SHARE)
        known = self._covariances or seen
        self._covariances = [old.lerp(new, share) for old, new in zip(known, seen, strict=True)]

    def _whitened(self, fit: Tensor) -> Tensor:
        if len(self._whiteners) == 1:
            (whitener,) = self._whiteners
            return fit * whitener if whitener.ndim == 1 else fit @ whitener
        blocks = zip(fit.chunk(len(self._whiteners), 1), self._whiteners, strict=True)
        return torch.cat([block @ whitener for block, whitener in blocks], 1)

    def state_dict(self) -> dict[str, Any]:
        """Its tensors are replaced and never changed, so they need no copy."""
        return {name[1:]: value for name, value in vars(self).items()}


def _whitener(covariance: Tensor) -> Tensor:
    covariance = covariance.nan_to_num(0.0, 0.0, 0.0)
    powers = covariance if covariance.ndim == 1 else covariance.diagonal()
    covariance = covariance / powers.mean().clamp(min=1e-30)
    if covariance.ndim == 1:
        return (covariance + _DAMPING) ** _EXPONENT
    # The damping also keeps the solver from failing on many equal eigenvalues of 0.
    covariance.diagonal().add_(_DAMPING)
    powers, directions = (each.to(covariance) for each in torch.linalg.eigh(covariance.cpu()))
    return (directions * powers.clamp(min=_DAMPING) ** _EXPONENT) @ directions.T
