"""`minimize`: a swarm for any function."""

import functools
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from typing import Any, overload

import torch
from torch import Tensor

from psotrain._base import checks
from psotrain._cluster.pool import Pool
from psotrain._cluster.remote import score_remotely
from psotrain._run.function_search import FunctionSearch
from psotrain._run.loop import run
from psotrain._run.result import Result
from psotrain._scoring.function import FunctionScorer
from psotrain._settings.keywords import split_options
from psotrain._settings.limits import Limits
from psotrain._settings.record import spelt_out
from psotrain._settings.swarm import Settings, choose_method
from psotrain._swarm.methods import build_for_function


@overload
def minimize(
    function: Callable[[Tensor], Any],
    *,
    dimensions: int | None = None,
    vectorized: bool = True,
    runs: None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    **options: Any,
) -> Result: ...


@overload
def minimize(
    function: Callable[[Tensor], Any],
    *,
    dimensions: int | None = None,
    vectorized: bool = True,
    runs: int,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    **options: Any,
) -> list[Result]: ...


@spelt_out(Settings, Limits)
def minimize(
    function: Callable[[Tensor], Any],
    *,
    dimensions: int | None = None,
    vectorized: bool = True,
    runs: int | None = None,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    **options: Any,
) -> Result | list[Result]:
    """Find the lowest value of `function`, or the highest with `maximize=True`.

    Args:
        function: Maps points (n, dimensions) to values (n,).
        dimensions: Needed unless `bounds` or `init_range` has a pair for each dimension.
        vectorized: False if `function` takes one point and returns one number.
        runs: Fly this many independent runs in one tensor, and return a list. Each stops by
            itself, and callbacks receive a list too.
        dtype: Of the points; torch's default dtype if not given.
        device: Of the points; the CPU if not given.
        **options: Settings and limits; see docs/settings.md. Give `bounds`, `init_range` or both.

    >>> bowl = lambda x: (x - 2).square().sum(1)
    >>> result = minimize(bowl, bounds=[(0, 5), (0, 5)], target_loss=1e-6, seed=0)
    >>> result.position.round(decimals=2).tolist(), result.stop_reason
    ([2.0, 2.0], 'target_loss')
    """
    started = time.perf_counter()
    given, limits = split_options(options)
    scorer = FunctionScorer(
        checks.checked("function", function, checks.function),
        checks.checked("vectorized", vectorized, checks.flag),
    )
    count = 1 if runs is None else checks.checked("runs", runs, checks.whole(1))
    name = choose_method(given, "classic")
    method, settings = build_for_function(name, given, dimensions, count, dtype, device)
    with ExitStack() as stack:
        score: Callable[[Tensor], Tensor] = scorer.score
        if settings.backend == "ray":
            pool = stack.enter_context(closing(Pool(scorer, settings.workers)))
            score = functools.partial(score_remotely, pool)
        results = run(FunctionSearch(score, method, settings), limits, started, runs is not None)
    return results[0] if runs is None else results
