"""What a `PSOTrainer` keeps across calls of `fit` and `step`: a workload, and its driver."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

from torch import Tensor, nn

from psotrain._base.modes import ORDINARY, Modes
from psotrain._base.trees import copied
from psotrain._compat.states import check_state
from psotrain._data.batch import Batch
from psotrain._data.convert import check_batch, fingerprint, to_batch
from psotrain._data.sources import Draw, new_order
from psotrain._run.driver import SAME_LOSS, Driver
from psotrain._run.penalty import Penalty, default_penalty
from psotrain._run.workload import Workload
from psotrain._scoring.check import is_due
from psotrain._scoring.ladder import Choice
from psotrain._scoring.plain import join, rows_of
from psotrain._settings.swarm import Settings

#: The latest rows given to `step`, from which BatchNorm's statistics are measured.
_RECENT_ROWS = 512
_AS_IT_IS = nullcontext()


class Training:
    def __init__(
        self, model: nn.Module, loss_fn: Callable[..., Any], decay: float | None, given: Settings
    ) -> None:
        self._names_decay, decay = decay is not None, decay or 0.0
        self.order = new_order(given.seed)
        #: Whether a `fit` is under way. Its method keeps to the weights that it began with.
        self.fitting = False
        self._begin(model, loss_fn, -decay if given.maximize else decay, given)

    def _begin(self, model: nn.Module, loss_fn: Any, penalty: float, given: Settings) -> None:
        self.workload, self.driver = Workload(model, loss_fn, penalty, given), Driver(given)
        self.scorer, self.weights = self.workload.scorer, self.workload.weights
        self.statistics = self.scorer.network.statistics
        #: The fingerprint of the data on which the method's remembered costs hold.
        self._trained_on: int | None = None
        self._recent: list[Any] = []
        self._doubted = False

    def _begin_again(self) -> None:
        """Other trainable weights, or another dtype or device, need another method."""
        self.workload.release_workers()
        adopted = self.statistics.adopted
        self._begin(*self.scorer.arguments, self.driver.given)
        self.statistics.adopted = adopted

    @property
    def choice(self) -> Choice | None:
        driver = self.driver
        per_unit = driver.method is not None and driver.method.blocks is not None
        return driver.describe(None if driver.perturbs else self.scorer.choice(per_unit))

    def enter(self, trains: bool) -> AbstractContextManager[None]:
        """Catch up with what the user has changed. The method must then work within the result."""
        workload, network, device = self.workload, self.scorer.network, self.weights.device
        modes, moved = Modes.present(device), workload.has_moved()
        # Within a fit, the user's autocast has already been set aside.
        autocast = network.autocast if self.fitting else modes.autocast
        if moved or autocast != network.autocast or not workload.detector.is_unchanged():
            with ORDINARY.applied(device):
                if not self.fitting and (moved or not workload.trains_the_same()):
                    self._begin_again()
                if trains and not self.fitting and not self.driver.goes_on(self.weights):
                    self.statistics.adopt()
            self.scorer.network.autocast, self.scorer.network.batch_statistics = autocast, trains
            self._doubt()
        return _AS_IT_IS if modes == ORDINARY else ORDINARY.applied(device)

    def _doubt(self) -> None:
        self.workload.doubt()
        self._doubted = True

    def look_afresh(self) -> None:
        self.scorer.forget()
        self.workload.loaded, self._recent = None, []

    def load(self, draw: Draw, key: int | None) -> None:
        """Make `draw` the batch to score. `key` is its fingerprint, if it may come again."""
        method = self.driver.method
        self.workload.load(draw, key, self.order["seed"] + (method.iteration if method else 0))

    def load_checked(self, batch: Batch) -> int:
        if (key := fingerprint(batch)) != self.workload.loaded:
            check_batch(batch)
        elif not self.scorer.varies:
            return key
        self.load(Draw(batch), key)
        return key

    def _is_new(self, key: int | None) -> bool:
        return key is None or key != self._trained_on or self.scorer.varies

    def objective_moved(self, key: int | None, cost: float | None = None) -> bool:
        """Whether the model's weights now have another cost on the data last trained on.

        If so, the next iteration scores the personal bests again.
        """
        doubted, self._doubted = self._doubted, False
        if self._is_new(key):
            return False
        if cost is None and doubted:
            cost = self.driver.to_cost(self.scorer.present_loss())
        if cost is None or math.isclose(cost, self.driver.held_cost, rel_tol=SAME_LOSS):
            return False
        self.driver.held_cost, self._trained_on = cost, None
        return True

    def default_penalty(self, target: Any) -> Penalty | None:
        """For a `fit` whose every batch is all the rows, which have this target."""
        driver, form = self.driver, self.scorer.loss.form
        if form is None or self._names_decay or driver.given.maximize or not driver.tuned:
            return None
        return default_penalty(form.name, target, self.weights)

    def iterate(self, key: int | None, progress: float | None, penalty: Penalty | None) -> None:
        """One iteration of a `fit`, on the loaded batch."""
        self.driver.iterate(self.workload, self._is_new(key), progress, penalty)
        self._trained_on = key
        self._end_step(self.driver.answer)

    def _end_step(self, answer: Callable[[], Tensor]) -> None:
        """The model's state moves on, once, with the weights that `answer` gives."""
        initialised = self.scorer.advance(answer)
        if self.scorer.state_moved:
            self.workload.doubt()
        if initialised is not None:
            self.weights.write(initialised)
            self.driver.ready(self.workload, self.weights.count, self.driver.perturbs)
        self.driver.warn_once(self.scorer.why_loop)

    def recheck(self) -> bool:
        """Check a swarm's scorer near its answer. If that fails, no remembered cost holds."""
        if self.driver.perturbs or self.workload.recheck(self.driver.answer()):
            return True
        self._trained_on = None
        return False

    def step(self, batch: Batch) -> float:
        """One iteration in the user's own loop. Returns the loss of the model's weights."""
        driver, key = self.driver, self.load_checked(batch)
        method = driver.ready(self.workload, self.weights.count)
        same_rows = key == self._trained_on
        moved = self._doubted and self.objective_moved(key)
        if (is_due(method.iteration) or (moved and self._misses_held())) and not self.recheck():
            self.load(Draw(batch), key)
        changed = self._is_new(key)
        # On new data the answer always stands, or a lucky batch could pin the weights.
        to_beat = math.inf if changed and not moved else driver.held_cost
        cost, self._trained_on = driver.step(self.workload, changed, to_beat), key
        if self.statistics.adopted and math.isfinite(cost):
            cost = driver.to_cost(self._calibrated(batch, same_rows))
        self._end_step(self.weights.read)
        return -cost if driver.given.maximize else cost

    def _misses_held(self) -> bool:
        """Whether a swarm's scorer is clearly off on the model's weights, whose cost is known."""
        driver = self.driver
        if driver.perturbs:
            return False
        cost = driver.to_cost(self.workload.score(driver.held[None]))
        return not math.isclose(cost, driver.held_cost, rel_tol=1e-2, abs_tol=1e-6)

    def _calibrated(self, batch: Batch, same_rows: bool) -> Tensor:
        """Set the statistics from the latest rows, and return the batch's loss with them."""
        recent = [*([] if same_rows else self._recent), copied(batch.inputs)]
        while sum(map(rows_of, recent[1:])) >= _RECENT_ROWS:
            del recent[0]
        self._recent = recent if rows_of(batch) < _RECENT_ROWS else []
        joined = join(recent)
        batches = [Batch(inputs, None) for inputs in (recent if joined is None else [joined])]
        self.statistics.publish(self.scorer.calibrate(self.driver.held, batches))
        return self.scorer.exact(self.driver.held, [batch])

    def state_dict(self) -> dict[str, Any]:
        driver = self.driver if self.driver.goes_on(self.weights) else Driver(self.driver.given)
        buffers = {"statistics": self.statistics.read(), "recent": copied(self._recent)}
        return {
            **driver.state_dict(),
            **(buffers if buffers["statistics"] else {}),
            "weights": self.weights.read(),
            "data": self._trained_on,
            "order": dict(self.order),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        check_state(state, self.driver.given.method, "order")
        count = len(state["weights"])
        if count != self.weights.count and not (self.fitting or self.workload.trains_the_same()):
            self._begin_again()
        if count != self.weights.count:
            raise ValueError(
                f"the saved state has {count:,} weights, and this model has {self.weights.count:,}"
            )
        self.driver.restore(state, self.weights)
        self.order, self._trained_on = dict(state["order"]), state["data"]
        self.weights.keep_rows([])
        self.driver.publish(self.weights, self.driver.held, self.driver.held_cost)
        self.statistics.publish(state.get("statistics", {}))
        self._recent = [
            to_batch(rows, None, self.weights).inputs for rows in state.get("recent", [])
        ]
        self._doubt()
