"""The warning for a run that has fallen back to a much weaker or slower path."""

from psotrain._tracing.black_boxes import HOLDS_WEIGHTS

#: What to change, by a phrase in the reason. The first that fits is taken.
_ADVICE = {
    "__bool__": "Use torch.where in place of an `if` on a tensor, and give an ODE solver a fixed "
    'step, such as method="rk4".',
    f"{HOLDS_WEIGHTS} and takes": "Move the lines that leave torch into an nn.Module of "
    "their own, without trained weights.",
    "out of torch": "Keep the loss in torch. Put other code that leaves torch in an nn.Module of "
    "its own, or let the loss return a value for each row.",
    "does not come from torch": "Return the loss as a tensor, or return a value for each row "
    'and say method="perturbation".',
    "no known kind of layer": "docs/training.md lists those layers. Pad graphs to one size.",
    "mixes its rows": "Use a loss that is a mean or a sum over rows.",
    "autocast": "Train outside autocast.",
    "TorchScript": "Train the module as it was before scripting or compiling.",
    "outside torch's Python calls": "Train the module as it was before scripting or compiling.",
    "its weights in place": "Compute the changed weights anew in `forward`, or use `bounds`.",
    **dict.fromkeys(
        ["in place", "overwrites", "'s .data", "out="],
        "Make new tensors, and do not change old ones.",
    ),
    "keeps state between calls": "Count or log in a callback, and not in the loss.",
    "share memory": "Tie weights by using one Parameter in both places.",
    "derivatives": "Take differences in place of the derivatives.",
    "vmap cannot run it": 'method="perturbation" does not need vmap.',
}
_OTHERWISE = "docs/training.md lists the code that each scorer can follow."


def weaker(method: str, reason: object) -> str:
    return (
        f"Training with {method}, which is weaker than node perturbation, because {reason}. "
        f'{_advice(reason)} To keep the swarm without this warning, say method="swarm".'
    )


def partly_weaker(reason: str) -> str:
    return (
        f"Some weights are judged on the whole batch, which trains them far more slowly, because "
        f"{reason}. {_advice(reason)}"
    )


def slower(reason: str) -> str:
    return (
        f"Your code runs once for each particle, which is slow, because {reason}. {_advice(reason)}"
    )


def _advice(reason: object) -> str:
    return next((advice for phrase, advice in _ADVICE.items() if phrase in str(reason)), _OTHERWISE)
