"""One batch, traced at the current weights: its perturbed losses, and its weight gradients."""

from collections.abc import Callable, Mapping, Sequence

import torch
from torch import Tensor

from psotrain._perturbation.noise import Noise
from psotrain._perturbation.plan import Block, NodeGroup, Plan

#: A group's number, its perturbations, and which of their samples.
Task = tuple[int, Noise, slice]


class Trace:
    """`penalty_gradient` (count,) is that of a weight decay which the user gave."""

    def __init__(self, plan: Plan, penalty_gradient: Tensor | None = None) -> None:
        self.plan, self._penalty_gradient, self._slopes = plan, penalty_gradient, plan.sums.slopes()
        self._measured: set[NodeGroup] = set()
        #: How many times the batch has been scored.
        self.evaluations = 1
        #: How many share the tasks, and what makes them do so.
        self.workers: tuple[int, Callable[[list[Task]], list[Tensor]]] | None = None

    def _measure(self, group: NodeGroup) -> NodeGroup:
        if group not in self._measured:
            self._measured.add(group)
            group.nodes.measure()
        return group

    def losses(self, requests: Sequence[tuple[NodeGroup, Noise]]) -> list[Tensor]:
        """Each row's loss (samples, rows), for each group under its perturbations."""
        workers, run = self.workers or (1, self.run)
        chunks = [self._measure(g).nodes.chunks(noise.samples, workers) for g, noise in requests]
        self.evaluations += sum(noise.samples for _, noise in requests)
        tasks = [
            (self.plan.groups.index(group), noise, chunk)
            for (group, noise), own in zip(requests, chunks, strict=True)
            for chunk in own
        ]
        answers = iter(run(tasks) if tasks else ())
        parts = [[next(answers) for _ in own] for own in chunks]
        return [own[0] if len(own) == 1 else torch.cat(own) for own in parts]

    def run(self, tasks: Sequence[Task], plain: bool = False) -> list[Tensor]:
        """Each task's losses (samples, rows). `plain` makes each call once for each sample."""
        return [
            self._measure(self.plan.groups[number]).nodes.losses(noise, chunk, self._slopes, plain)
            for number, noise, chunk in tasks
        ]

    def weight_gradients(
        self, gradients: Mapping[NodeGroup, Tensor]
    ) -> list[tuple[NodeGroup, Block, Tensor]]:
        """From groups' gradients (rows, width), in the plan's order, to those of their blocks.

        The former are overwritten.
        """
        plan, found = self.plan, []
        # What was found by perturbing weights, and whether that touches the weights of a layer.
        direct, reaches_layers = self._penalty_gradient, self._penalty_gradient is not None
        for group, gradient in gradients.items():
            by_site = group.nodes.by_site(gradient)
            if group.carry_back:
                by_site |= group.carry_back(by_site)
            reaches_layers |= group.is_penalty
            if not group.layers:
                direct = gradient.new_zeros(plan.count) if direct is None else direct
                for slot, own in by_site.items():
                    direct.narrow(0, plan.firsts[slot], own.numel()).add_(own.flatten())
                found += [(group, block, block.places.take(direct)) for block in group.blocks]
            for block, (layer, sites) in zip(group.blocks, group.layers, strict=False):
                own = layer.weight_gradient(plan.graph, [by_site[slot] for slot in sites])
                if direct is not None and reaches_layers:
                    own = own + block.places.take(direct)
                found.append((group, block, own))
        return found
