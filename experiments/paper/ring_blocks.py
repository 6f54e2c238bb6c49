"""On a ring of 2 neighbours, blocks of adjacent particles settle in the same region.

./run experiment ring_blocks

The paper reports blocks of 2 to 8 without saying what a region is. Here two adjacent particles
share one when the cosine between their personal bests is above 0.8.
"""

import numpy as np
import torch
from torch import Tensor

from experiments.shared import paper
from experiments.shared.report import new_figure, print_table, save_figure
from psotrain import Swarm
from psotrain._settings.swarm import TopologyName

TRIALS = 200
SAME_REGION = 0.8
LATER = 400
SHOWN = 3


def personal_bests(topology: TopologyName) -> tuple[Tensor, Tensor]:
    """Each XOR trial's personal bests when it first met the criterion, and at the end."""
    swarm = Swarm(
        paper.count_weights(paper.XOR_SIZES),
        runs=TRIALS,
        init_range=paper.START,
        preset="original",
        topology=topology,
        seed=0,
    )
    when_solved, solved = swarm.personal_bests, torch.zeros(TRIALS, dtype=torch.bool)
    for _ in range(LATER):
        swarm.tell(paper.xor_error(swarm.ask().flatten(0, 1)).view(TRIALS, -1))
        when_solved[~solved] = swarm.personal_bests[~solved]
        solved = swarm.best_loss < paper.XOR_CRITERION
    return when_solved[solved], swarm.personal_bests[solved]


def cosines(bests: Tensor) -> Tensor:
    directions = torch.nn.functional.normalize(bests, dim=-1)
    return directions @ directions.mT


def block_sizes(similarity: Tensor) -> np.ndarray:
    """The lengths of the runs of alike particles around one ring."""
    cuts = np.flatnonzero(similarity.roll(-1, 1).diagonal().numpy() <= SAME_REGION)
    if not len(cuts):
        return np.array([len(similarity)])
    return np.diff(cuts, append=cuts[0] + len(similarity))


def row(name: str, similarities: Tensor) -> list[str]:
    sizes = np.concatenate([block_sizes(similarity) for similarity in similarities])
    classes = (sizes == 1, (sizes >= 2) & (sizes <= 8), sizes > 8)
    return [
        name,
        f"{similarities.roll(-1, 2).diagonal(dim1=1, dim2=2).mean():.2f}",
        f"{similarities.roll(10, 2).diagonal(dim1=1, dim2=2).mean():.2f}",
        *(f"{sizes[chosen].sum() / sizes.sum():.0%}" for chosen in classes),
    ]


def draw(ring: Tensor, whole: Tensor) -> None:
    figure = new_figure(9.6, 2.7)
    panels = figure.subplots(1, SHOWN + 1, sharey=True)
    shown = {f"ring, trial {index + 1}": ring[index] for index in range(SHOWN)}
    for axes, (title, similarity) in zip(
        panels, (shown | {"global": whole[0]}).items(), strict=True
    ):
        image = axes.imshow(similarity.numpy(), vmin=-1, vmax=1, cmap="RdBu_r")
        axes.set(title=title, xlabel="particle", xticks=range(0, 20, 5), yticks=range(0, 20, 5))
    panels[0].set_ylabel("particle")
    figure.colorbar(image, label="cosine of personal bests", shrink=0.8)
    save_figure(figure, "ring_blocks")


def main() -> None:
    ring, later = map(cosines, personal_bests("ring"))
    whole = cosines(personal_bests("global")[0])
    print_table(
        ["swarm", "cosine, adjacent", "cosine, opposite", "alone", "in 2 to 8", "in more"],
        [
            row("ring, when solved", ring),
            row(f"ring, after {LATER} iterations", later),
            row("global, when solved", whole),
        ],
        f"Likeness of personal bests, and the share of particles by block size; {TRIALS} trials",
    )
    draw(ring, whole)


if __name__ == "__main__":
    main()
