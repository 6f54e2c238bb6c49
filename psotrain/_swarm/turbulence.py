"""Turbulence shaped to a layer's inputs.

White noise on a unit's weights mostly disturbs it along the few directions in which its inputs
vary most, and those drown out what the loss could say about the rest. So the strong directions
are damped. Only the inputs are used: neither targets nor losses.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from psotrain._swarm.random import Random

#: How many of the strongest directions are found.
_RANK = 64
#: A direction that is r times as strong as the floor has its noise scaled by r to this power.
_DAMPING = -0.25


class Damping(NamedTuple):
    """`gain * (noise - noise @ directions @ directions.T)`, for a few scaled directions."""

    directions: Tensor
    gain: Tensor

    def shape(self, noise: Tensor) -> Tensor:
        rows = noise.flatten(0, 1)
        rows.addmm_(rows @ self.directions, self.directions.T, alpha=-1)
        return noise.mul_(self.gain)


def fit_damping(design: Tensor, random: Random) -> Damping:
    """For weights that are multiplied with the rows of `design`, (rows, fan-in).

    Noise of variance 1 then moves a pre-activation by about the size of one input.
    """
    dtype = design.dtype
    design = design.to(torch.promote_types(dtype, torch.float32)).nan_to_num(0.0, 0.0, 0.0)
    size = design.abs().max()
    if size == 0:
        design, size = torch.ones_like(design), size + 1
    design = design / size
    power = design.square().mean(0)
    strengths, directions = _strongest(design, random)
    floor = torch.maximum(power[power > 0].median(), strengths[0] * 1e-8)
    if len(strengths) == _RANK:
        floor = torch.maximum(floor, strengths[-1])
    kept = (strengths / floor).clamp(min=1) ** _DAMPING
    remaining = power.sum() - (strengths * (1 - kept.square())).sum()
    gain = (power.mean() / remaining.clamp(min=floor)).sqrt()
    return Damping((directions * (1 - kept).sqrt()).to(dtype), gain.to(dtype))


def _strongest(design: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """The largest mean squares along any direction, and those directions as columns."""
    rows, width = design.shape
    basis = torch.eye(min(width, _RANK), dtype=design.dtype, device=design.device)
    if width > _RANK:
        # Subspace iteration, whose cost grows only in step with the fan-in.
        basis = random.noise((width, _RANK)).to(design.dtype)
        for _ in range(2):
            basis = torch.linalg.qr(design.T @ (design @ basis)).Q
    seen = (design @ basis).cpu().double()
    strengths, turn = (part.flip(-1).to(design) for part in torch.linalg.eigh(seen.T @ seen / rows))
    return strengths.clamp(min=0), basis @ turn
