"""Pictures fit for a paper. Each function returns a `Plot`, whose `save` writes the picture and its CSV."""

from baselines.plots.limits import frontier
from baselines.plots.maps import power_map, regret_map
from baselines.plots.paper import paper_figure
from baselines.plots.parameter import parameter_sweep
from baselines.plots.roc_curves import roc
from ehdd_gym.display.pictures import Plot

__all__ = ["Plot", "frontier", "paper_figure", "parameter_sweep", "power_map", "regret_map", "roc"]
