"""How large a fit's batches are, how often it is evaluated, and when it ends by itself."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

from torch import Tensor, nn

from psotrain._data.batch import take_rows
from psotrain._data.sources import Draw, Source, Table
from psotrain._run.evaluation import Evaluator
from psotrain._run.methods import wants_perturbation
from psotrain._run.search import DefaultStop
from psotrain._run.training import Training

#: Rows in a batch when the user does not say: for a sub-swarm per unit, one block, and classic.
_BATCH_ROWS = {"units": 512, "block": 256, "classic": 4096}
#: Per row, a batch has as many rows as make about so many numbers, judged from a few.
_BATCH_NUMBERS, _FIRST_LOOK = 2**20, 4
#: A recurrent layer's many small calls take hardly longer on twice the rows, up to so many.
_RECURRENT_ROWS = 256
#: A loss that leaves torch is often a solver, whose every row is costly.
_SOLVER_ROWS = 64
#: The fewest iterations between evaluations of an answer whose cost is not known.
FEWEST_BETWEEN = 5
_LONG_EPOCH = 32


class Calendar(NamedTuple):
    """The iterations after which the method's answer is evaluated."""

    every: int
    #: Whether powers of two count as well, so that a short run has a curve.
    early: bool

    def is_due(self, iteration: int) -> bool:
        return iteration % self.every == 0 or (self.early and iteration.bit_count() == 1)


def load_first_batch(
    training: Training, source: Source, batch_size: int | None
) -> tuple[int, int | None]:
    """Returns its rows, and the size that all batches must have, if there is one.

    A model may fail on some of the rows because it needs them all, as one that holds a graph does.
    """
    rows = batch_size or _first_rows(training, source)
    if isinstance(source, Table):
        source.batch_size = rows
    try:
        training.load(Draw(source.sample(training.order)), None)
    except (IndexError, RuntimeError, ValueError) as error:
        if not isinstance(source, Table) or source.is_whole:
            raise
        # All rows at once may fill the memory, so they are not tried after just any error.
        if batch_size or not re.search(rf"[Ii]ndex|\b{source.rows}\b", str(error)):
            error.add_note(
                f"The model got {rows} of the rows. If it needs all, give batch_size={source.rows}."
            )
            raise
    else:
        return rows, batch_size
    return load_first_batch(training, source, source.rows)


def _first_rows(training: Training, source: Source) -> int:
    """Before the method is known. The more numbers the model makes of a row, the fewer."""
    network, numbers = training.scorer.network, None
    if isinstance(source, Table) and source.rows and _may_perturb(training):
        numbers = network.numbers_made(take_rows(source.data, slice(_FIRST_LOOK)))
    if not (numbers and isinstance(source, Table)):
        return _BATCH_ROWS["block"]
    rows = _BATCH_NUMBERS * min(_FIRST_LOOK, source.rows) // numbers
    if any(isinstance(each, nn.RNNBase) for each in network.model.modules()):
        rows = max(rows, min(2 * rows, _RECURRENT_ROWS))
    return min(_BATCH_ROWS["units"], rows // 16 * 16 or max(_FIRST_LOOK, rows))


def _may_perturb(training: Training) -> bool:
    driver, weights = training.driver, training.weights
    if driver.goes_on(weights):
        return driver.perturbs
    return wants_perturbation(driver.given, weights.count)


def chosen_rows(training: Training, first: int) -> int:
    """Once the method is known."""
    assert training.driver.method is not None
    if training.driver.perturbs:
        return min(first, _SOLVER_ROWS) if training.scorer.loss.obstacle else first
    return usual_rows(training.driver.method.name, training.driver.method.blocks)


def usual_rows(method: str | None, blocks: Any) -> int:
    return _BATCH_ROWS["classic" if method == "classic" else "block" if blocks is None else "units"]


def set_rows(training: Training, source: Source, validation: Source | None, rows: int) -> None:
    """Give the tables batches of so many rows."""
    for table in (source, validation):
        if isinstance(table, Table):
            table.batch_size = rows
            if training.driver.perturbs:
                table.pass_rows = min(table.pass_rows, 8 * rows)
    if isinstance(source, Table) and isinstance(target := source.data.target, Tensor):
        training.workload.labelled_rows = (
            None if target.is_floating_point() else source.rows or None
        )


def default_stop(training: Training, source: Source) -> DefaultStop:
    driver = training.driver
    patience = 300 if driver.algorithm == "cooperative swarm" else 150 if driver.tuned else 100
    stop = DefaultStop(max(patience, 8 * source.batches), 20_000)
    if (driver.perturbs or driver.tuned) and (rows := training.workload.labelled_rows):
        # To gain less than one row's worth is only to learn the rows by heart.
        worth = 1 / max(rows, 100 * driver.tuned)
        stop = replace(stop, gain_floor=max(stop.gain_floor, worth))
    return stop


def calendar(training: Training, source: Source, evaluator: Evaluator) -> Calendar:
    """Evaluations take a small share of the time. Node perturbation's iterations are cheapest."""
    perturbs = training.driver.perturbs
    batches = evaluator.batches if evaluator.samples else source.batches
    every = max(FEWEST_BETWEEN, batches * (2 if perturbs else 1))
    return Calendar(every, not (perturbs and (every > _LONG_EPOCH or evaluator.samples)))
