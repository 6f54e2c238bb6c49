"""Pictures of a run. Needs matplotlib, from the `plot` extra.

Each function returns a matplotlib `Figure` of its own and leaves pyplot and the backend alone:
call `figure.savefig(path)`, or let a notebook show it.
"""

from psotrain._plots.flight import animate_swarm, plot_path
from psotrain._plots.history import plot_history
from psotrain._plots.regions import plot_decision_regions

__all__ = ["animate_swarm", "plot_decision_regions", "plot_history", "plot_path"]
