"""The progress bar, on standard error."""

import sys

from tqdm import tqdm

from psotrain._run.interrupts import has_keyboard
from psotrain._settings.limits import Limits

#: Seconds that a run lasts before it gets a bar that nobody asked for.
_DELAY = 2.0


def wants_bar(limits: Limits) -> bool:
    if limits.progress is None:
        return sys.stderr is not None and sys.stderr.isatty()
    return limits.progress


class Bar:
    def __init__(self, limits: Limits, iteration: int, seconds: float) -> None:
        self._iterations, self._max_time = limits.iterations, limits.max_time
        self._hint = ", q stops" if has_keyboard() else ""
        self._bar = None
        if wants_bar(limits):
            bounded = self._iterations or self._max_time
            layout = "{percentage:3.0f}%|{bar}| {remaining} left" if bounded else "{elapsed}"
            self._bar = tqdm(
                total=1.0 if bounded else None,
                initial=self._done(iteration, seconds),
                bar_format=layout + "{postfix}",
                delay=0 if limits.progress else _DELAY,
                miniters=0,
                smoothing=0,
                dynamic_ncols=True,
                leave=False,
            )

    def _done(self, iteration: int, seconds: float) -> float:
        used = ((iteration, self._iterations), (seconds, self._max_time))
        return max((min(1.0, part / limit) for part, limit in used if limit), default=iteration)

    def show(self, iteration: int, seconds: float, loss: float) -> None:
        if self._bar is not None:
            self._bar.set_postfix_str(f"iteration {iteration}, loss {loss:.4g}{self._hint}", False)
            self._bar.update(self._done(iteration, seconds) - self._bar.n)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
