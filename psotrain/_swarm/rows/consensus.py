"""What each row's particles agree on, and what the rows have learnt to expect of each other."""

import torch
from torch import Tensor

from psotrain._base.offsets import Offsets

#: The most numbers of a row's consensus near the loss from which an expectation is formed.
_MOST_FEATURES = 128
_DAMPING = 0.05
#: How far an expectation moves for each row that is seen in full and for each feature; at most.
_LEARNING, _FASTEST = 0.1, 0.5
_NOISE_SHARE = 0.95


def consensus(gains: Tensor, offsets: Offsets, expected: Tensor | None = None) -> Tensor:
    """The mean of each row's offsets, each weighted by its gain, as a gain for a unit of offset.

    `gains` is (particles, rows), and the result (rows, width). Of `expected`, a consensus too,
    the gains that it foretells are taken off first.
    """
    gains = gains / offsets.size
    if offsets.positions is not None:
        spokes = offsets.positions - offsets.positions.mean(0)
        if expected is not None:
            gains = gains - (spokes * expected).sum(2)
        return (spokes * gains[:, :, None]).mean(0) / spokes.square().mean().clamp(min=1e-12)
    pattern, signs = offsets.pattern(gains), offsets.signs(gains)
    if expected is not None:
        gains = torch.addmm(gains, pattern, (expected * signs).T, alpha=-1)
    return (gains.div_(len(gains)).T @ pattern).mul_(signs)


def weigh_uses(expectation: Tensor, uses: int, expected: Tensor, found: Tensor) -> None:
    """Play down, in place, those uses of a layer that the loss hardly feels, as early time steps.

    All uses get the same noise, so the least power in any one's expectation is taken for that.
    """
    power = expectation.square().sum(0).view(uses, -1).mean(1, keepdim=True) + 1e-30
    signal = power - _NOISE_SHARE * power.min()
    expected.view(len(expected), uses, -1).mul_(signal / power)
    found.view(len(found), uses, -1).mul_((signal / signal.max()).sqrt_())


class Guide:
    """The consensus nearest the loss. Rows that are alike in it tend to be alike in other layers.

    So each search keeps a matrix that foretells its consensus from this one, fitted to what all
    rows have found so far, and its particles need only find what that misses.
    """

    def __init__(self, found: Tensor) -> None:
        self._found = found
        self._inverses: dict[int, Tensor] = {}

    def features(self, rows: int) -> Tensor | None:
        """The consensus as (rows, features), if it can be read so."""
        count = self._found.numel()
        fits = rows > 1 and len(self._found) % rows == 0 and count <= _MOST_FEATURES * rows
        return self._found.view(rows, -1) if fits else None

    def correct(self, expectation: Tensor, features: Tensor, missed: Tensor, seen: float) -> None:
        """Move `expectation` (features, width) toward the least-squares fit of what it `missed`.

        `seen` is the share of the dimensions that the particles could tell apart.
        """
        rows, count = features.shape
        if rows not in self._inverses:
            size = features.abs().max().clamp(min=1e-30)
            scaled = features / size
            overlap = scaled.T @ scaled
            overlap.diagonal().add_(_DAMPING * overlap.diagonal().mean() + 1e-12)
            self._inverses[rows] = torch.linalg.solve(overlap, scaled.T).div_(size)
        rate = min(_FASTEST, _LEARNING * rows * seen / count)
        expectation.addmm_(self._inverses[rows], missed, alpha=rate)
