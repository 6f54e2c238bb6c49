"""One batch, recorded at the context: it scores offsets, and fits layers to what the rows found."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from psotrain._base.offsets import Offsets
from psotrain._base.places import Part
from psotrain._scoring.rows.plan import Plan, Search

#: A search's number, its offsets, and which of their particles.
Task = tuple[int, Offsets, slice]


class Survey:
    """`decay` (count,) is added to the pulls on the weights."""

    def __init__(self, plan: Plan, decay: Tensor | None) -> None:
        self._plan, self._decay, self._worths = plan, decay, plan.sums.worths()
        self.searches: Sequence[Search] = plan.searches
        self.cost = plan.cost
        self.row_counts, self.layers = plan.row_counts, plan.products
        self.rows = min(plan.row_counts, default=1)
        self._measured: set[int] = set()
        #: How many times the batch has been scored.
        self.evaluations = 1
        #: Workers can be put in here: how many, and what makes them do tasks.
        self.helpers: tuple[int, Callable[[list[Task]], list[Tensor]]] | None = None

    def _measure(self, number: int) -> None:
        if number not in self._measured:
            self._measured.add(number)
            self.searches[number].probe.measure()

    def do(self, tasks: Sequence[Task], plain: bool = False) -> list[Tensor]:
        """The losses (particles, rows) for each task."""
        for number, _, _ in tasks:
            self._measure(number)
        return [
            self.searches[number].probe.losses(offsets, share, self._worths, plain)
            for number, offsets, share in tasks
        ]

    def fly(self, flights: Sequence[tuple[int, Offsets]]) -> list[Tensor]:
        """For each search and its offsets, the losses (particles, rows)."""
        count, do = self.helpers or (1, self.do)
        shares, tasks = [], []
        for number, offsets in flights:
            self._measure(number)
            self.evaluations += offsets.particles
            shares.append(self.searches[number].probe.shares(offsets.particles, count))
            tasks += [(number, offsets, share) for share in shares[-1]]
        answers = iter(do(tasks))
        parts = [[next(answers) for _ in own] for own in shares]
        return [own[0] if len(own) == 1 else torch.cat(own) for own in parts]

    def felt(self, number: int, size: float) -> Tensor | None:
        return self.searches[number].probe.felt(size)

    def pulls(self, found: Sequence[tuple[int, Tensor]]) -> list[tuple[Part, Tensor]]:
        """From each search's consensus (rows, width) to a matrix for each of their parts."""
        plan, pulls = self._plan, []
        #: Pulls on the weights themselves, and whether any is on the weights of a fitted layer.
        direct, reaches_layers = self._decay, self._decay is not None
        for number, consensus in found:
            search = self.searches[number]
            by_site = search.probe.by_site(consensus)
            reaches_layers |= search.aside
            if not search.of_outputs:
                direct = consensus.new_zeros(plan.count) if direct is None else direct
                for slot, own in by_site.items():
                    direct.narrow(0, plan.firsts[slot], own.numel()).add_(own.flatten())
                pulls += [(part, part.places.take(direct)) for part in search.parts]
            for part, (layer, sites) in zip(search.parts, search.fits, strict=False):
                fit = layer.fit(plan.graph, [by_site[slot] for slot in sites])
                if direct is not None and reaches_layers:
                    fit = fit + part.places.take(direct)
                pulls.append((part, fit))
        return pulls
