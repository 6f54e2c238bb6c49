"""Parameter estimation: recover the ratings of teams from simulated match results.

./run experiment team_ratings

The home team wins with probability sigmoid(its rating - the visitor's + a home advantage). The
swarm maximises the likelihood of the results. That is a logistic regression, so scikit-learn
gives the exact estimate to check against.
"""

import itertools

import numpy as np
import torch
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import logsigmoid

from experiments.shared import statistics
from experiments.shared.report import new_figure, print_table, save_figure
from psotrain import minimize

TEAMS = 12
HOME_ADVANTAGE = 0.3
RATING_SPREAD = 0.7
LEAGUES = 10
#: In a season each team hosts every other once.
SEASONS = (2, 8, 32)
ITERATIONS = 400

_HOSTS, _VISITORS = np.array(list(itertools.permutations(range(TEAMS), 2))).T
#: Times (ratings..., home advantage), this gives the log odds of a home win in each fixture.
FIXTURES = np.column_stack([np.eye(TEAMS)[_HOSTS] - np.eye(TEAMS)[_VISITORS], np.ones(len(_HOSTS))])


def by_swarm(wins: np.ndarray, losses: np.ndarray, seed: int) -> np.ndarray:
    fixtures, won, lost = (torch.tensor(a, dtype=torch.float64) for a in (FIXTURES, wins, losses))

    def log_likelihood(parameters: torch.Tensor) -> torch.Tensor:
        odds = parameters @ fixtures.T
        return logsigmoid(odds) @ won + logsigmoid(-odds) @ lost

    return minimize(
        log_likelihood,
        bounds=[(-5, 5)] * (TEAMS + 1),
        maximize=True,
        iterations=ITERATIONS,
        dtype=torch.float64,
        seed=seed,
    ).position.numpy()


def exactly(wins: np.ndarray, losses: np.ndarray) -> np.ndarray:
    regression = LogisticRegression(C=1e9, fit_intercept=False, tol=1e-10, max_iter=10_000)
    outcomes = np.repeat([1, 0], len(FIXTURES))
    return regression.fit(np.tile(FIXTURES, (2, 1)), outcomes, np.append(wins, losses)).coef_[0]


def league(seasons: int, seed: int) -> np.ndarray:
    """The true ratings, the swarm's and the exact estimate, (3, teams), each about a mean of 0."""
    generator = np.random.default_rng(seed)
    truth = np.append(generator.normal(0, RATING_SPREAD, TEAMS), HOME_ADVANTAGE)
    wins = generator.binomial(seasons, 1 / (1 + np.exp(-FIXTURES @ truth)))
    estimates = by_swarm(wins, seasons - wins, seed), exactly(wins, seasons - wins)
    ratings = np.stack([truth, *estimates])[:, :TEAMS]
    return ratings - ratings.mean(1, keepdims=True)


def row(seasons: int, ratings: np.ndarray) -> list[str]:
    truth, swarm, exact = ratings
    errors = (np.sqrt(np.mean((found - truth) ** 2, axis=1)) for found in (swarm, exact))
    return [
        f"{seasons * len(FIXTURES):,}",
        *(statistics.mean_and_spread(error, 3) for error in errors),
        f"{np.abs(swarm - exact).max():.1g}",
    ]


def draw(ratings: dict[int, np.ndarray]) -> None:
    figure = new_figure(9, 3.3)
    panels = figure.subplots(1, len(ratings), sharex=True, sharey=True)
    for axes, (seasons, (truth, swarm, _)) in zip(panels, ratings.items(), strict=True):
        axes.axline((0, 0), slope=1, color="grey", linewidth=1)
        axes.scatter(truth, swarm, s=10)
        axes.set(title=f"{seasons * len(FIXTURES):,} matches", xlabel="true rating")
    panels[0].set_ylabel("the swarm's estimate")
    save_figure(figure, "team_ratings")


def main() -> None:
    ratings = {
        seasons: np.stack([league(seasons, seed) for seed in range(LEAGUES)], axis=1)
        for seasons in SEASONS
    }
    print_table(
        ["matches", "swarm's error", "exact estimate's error", "largest gap between them"],
        itertools.starmap(row, ratings.items()),
        f"Root mean square error of {TEAMS} ratings, over {LEAGUES} leagues",
    )
    draw(ratings)


if __name__ == "__main__":
    main()
