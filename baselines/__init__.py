"""Experiments on EHDD: reference policies, trained agents, comparisons and figures."""

import importlib
from typing import TYPE_CHECKING, Any

import baselines.name_clash  # noqa: F401 (it has to come before anything that imports `solvers`)
from baselines.agents.runs import Run, load_run
from baselines.agents.training import train
from baselines.comparison.rows import compare
from baselines.comparison.single import score
from baselines.comparison.table import Comparison, Row
from baselines.experiments.suite import score_suite
from baselines.experiments.suite_report import SuiteReport
from baselines.policies.heuristics import greedy_policy, myopic_policy, random_policy, trimmed_suboptimal_policy
from baselines.policies.tuned_rule import tuned_rule_policy
from ehdd_gym.errors import require

__all__ = [
    "Comparison",
    "Row",
    "Run",
    "SuiteReport",
    "compare",
    "greedy_policy",
    "load_run",
    "myopic_policy",
    "random_policy",
    "score",
    "score_suite",
    "train",
    "trimmed_suboptimal_policy",
    "tuned_rule_policy",
]

# These need torch or matplotlib, so they load on first use.
if TYPE_CHECKING:
    from baselines import plots as plots
    from baselines.agents.callback import ScoreCallback as ScoreCallback
    from baselines.agents.pooled_policy import PooledPolicy as PooledPolicy
    from baselines.agents.shared_policy import SharedWeightPolicy as SharedWeightPolicy
else:
    _SB3_CLASSES = {"ScoreCallback": "callback", "SharedWeightPolicy": "shared_policy", "PooledPolicy": "pooled_policy"}

    def __getattr__(name: str) -> Any:
        if name in _SB3_CLASSES:
            require("stable_baselines3", "train")
            return getattr(importlib.import_module(f"baselines.agents.{_SB3_CLASSES[name]}"), name)
        if name == "plots":
            return importlib.import_module("baselines.plots")
        raise AttributeError(f"module 'baselines' has no attribute {name!r}")
