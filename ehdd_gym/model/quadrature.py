"""Composite Gauss-Legendre rules."""

import numpy as np

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(16)


def panel_rule(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights over the panels between consecutive edges."""
    half_widths = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half_widths * (1 + _NODES)).ravel(), (half_widths * _WEIGHTS).ravel()
