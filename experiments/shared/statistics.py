"""Summaries of trials, some of which never finished."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from psotrain import Result


def until_target(results: Sequence[Result], measure: str = "iterations") -> np.ndarray:
    """Each run's `measure` on reaching its target; infinite for a run that failed."""
    solved = (getattr(r, measure) if r.stop_reason == "target_loss" else np.inf for r in results)
    return np.fromiter(solved, float)


def failures(counts: np.ndarray) -> int:
    return int(np.isinf(counts).sum())


def figure(count: float) -> str:
    """A count for a table; a dash if it was never reached."""
    return f"{count:,.1f}".removesuffix(".0") if np.isfinite(count) else "-"


def median_and_failures(counts: np.ndarray) -> str:
    """The median of all trials, with failures ranked last and their number in brackets."""
    return figure(float(np.median(counts))) + (f" ({failures(counts)})" if failures(counts) else "")


def median_in_full(counts: np.ndarray) -> str:
    """With a 95% confidence interval too, from order statistics."""
    ordered = np.sort(counts)
    beyond = max(0, int(stats.binom.ppf(0.025, len(counts), 0.5)) - 1)
    low, high = figure(ordered[beyond]), figure(ordered[-1 - beyond])
    return f"{median_and_failures(counts)} [{low} to {high}]"


def failure_rate(counts: np.ndarray) -> str:
    """The share that failed, with its exact 95% confidence interval."""
    test = stats.binomtest(failures(counts), len(counts))
    low, high = test.proportion_ci()
    return f"{test.statistic:.1%} ({low:.1%} to {high:.1%})"


def mean_and_spread(values: Sequence[float] | np.ndarray, digits: int = 1) -> str:
    """The mean and the standard deviation."""
    return f"{np.mean(values):.{digits}f} ± {np.std(values, ddof=1):.{digits}f}"
