"""How large a search's offsets are. Its rows' reports decide."""

from torch import Tensor

#: As shares of the spread of what they are added to: for a smooth loss, and the most for steps.
LEAST, MOST = 0.03, 0.3
#: Of the flight that looks beyond a plateau.
WIDE = 1.5
#: A trial flies the same offsets again, smaller by this factor.
TRIAL = 4.0
_TRIAL_EVERY, _FIRST_TRIALS = 32, 4
#: Smooth losses differ in proportion to the offsets, and sums of steps as their square root.
_SMOOTH_FROM, _STILL_FELT = TRIAL**0.75, 0.8
_FEW_TIES = 0.1
#: A row whose gains are this far below the largest is all but learnt: its ties are rounding.
_FAINT = 1e-3


def is_trial(turn: int) -> bool:
    return turn < _FIRST_TRIALS or turn % _TRIAL_EVERY == 0


def resized(size: float, gains: Tensor, trial_gains: Tensor) -> float:
    """Halve the size while the losses look smooth at it, and double it while they show steps."""
    large, small = (float(each.std(0).norm()) for each in (gains, trial_gains))
    # A few rows with large steps can sway those sums, but not the number of rows that tie.
    spans = gains.abs().amax(0)
    felt = spans > _FAINT * spans.max()
    still_felt = (felt & trial_gains.any(0)).sum() > _STILL_FELT * felt.sum()
    smooth = large > _SMOOTH_FROM * small > 0 and still_felt
    return max(LEAST, size / 2) if smooth else min(MOST, size * 2)


def on_plateau(gains: Tensor) -> bool:
    """Whether, in more than a few rows, all particles have the same loss."""
    return int(gains.any(0).sum()) < (1 - _FEW_TIES) * gains.shape[1]
