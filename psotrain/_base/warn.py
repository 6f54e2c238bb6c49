"""Warnings that point at the user's own line."""

import inspect
import itertools
import traceback
import warnings


def warn_user(message: str) -> None:
    """The call into psotrain lies deeper at some doors than at others."""
    here = inspect.currentframe()
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(here))
    ours = list(itertools.takewhile(lambda name: name.startswith("psotrain."), modules))
    warnings.warn(message, UserWarning, stacklevel=len(ours) + 1)
