"""Tell cheaply that a model and a loss made only of torch's own parts have not been touched."""

from operator import attrgetter
from typing import Any

from torch import nn
from torch.nn.modules import module as hooks

_DICTIONARIES = ("_modules", "_parameters", "_buffers", "_forward_hooks", "_forward_pre_hooks")
_requires_grad = attrgetter("requires_grad")


class ChangeDetector:
    """Any other code can read anything, and so is never known to be unchanged."""

    def __init__(self, model: nn.Module, loss_fn: Any) -> None:
        is_module = isinstance(loss_fn, nn.Module)
        modules = [*model.modules(), *(loss_fn.modules() if is_module else ())]
        self._parameters = list(model.parameters())
        self._live: list[dict[Any, Any]] = [
            hooks._global_forward_hooks,
            hooks._global_forward_pre_hooks,
        ]
        self._known = not any(self._live) and all(map(_is_built_in, modules)) and is_torchs(loss_fn)
        for module in modules if self._known else ():
            self._live += [vars(module), *(vars(module)[name] for name in _DICTIONARIES)]
        self._copies = list(map(dict, self._live))  # An OrderedDict is slow to compare.

    def is_unchanged(self) -> bool:
        try:
            same = self._known and self._live == self._copies
        except (RuntimeError, ValueError):  # A tensor was replaced.
            return False
        return same and all(map(_requires_grad, self._parameters))


def is_torchs(loss_fn: Any) -> bool:
    """Whether a loss runs none of the user's code."""
    if isinstance(loss_fn, nn.Module):
        return _is_built_in(loss_fn) and not loss_fn._modules
    return _is_from(loss_fn, "torch.nn.functional")


def _is_from(thing: Any, package: str) -> bool:
    return str(getattr(thing, "__module__", "")).startswith(package)


def _is_built_in(module: nn.Module) -> bool:
    """Buffers and frozen weights can be edited without a sign, and so count as the user's."""
    return (
        _is_from(type(module), "torch.nn.modules")
        and not (module._forward_hooks or module._forward_pre_hooks)
        and not any(buffer is not None for buffer in module._buffers.values())
        and all(each is None or each.requires_grad for each in module._parameters.values())
        and not any(callable(value) for value in vars(module).values())
    )
