"""The physics, a law to a file. `build_model` reduces a scenario to the tables that everything else reads."""

from ehdd_gym.model import channel, divergence, fusion
from ehdd_gym.model.arrays import Model, build_model
from ehdd_gym.model.battery import (
    SENT,
    SILENT,
    BatteryLaw,
    apply_losses,
    average_over_losses,
    kept_after_losses,
    recharged,
)
from ehdd_gym.model.budget import Budget, cost_of, penalty_for, trim, trimmed
from ehdd_gym.model.chains import SparseChains, sparse_chains, start_distribution
from ehdd_gym.model.energy import EnergyFlows, Flows
from ehdd_gym.model.expected_reward import expected_by_last_level

__all__ = [
    "SENT",
    "SILENT",
    "BatteryLaw",
    "Budget",
    "EnergyFlows",
    "Flows",
    "Model",
    "SparseChains",
    "apply_losses",
    "average_over_losses",
    "build_model",
    "channel",
    "cost_of",
    "divergence",
    "expected_by_last_level",
    "fusion",
    "kept_after_losses",
    "penalty_for",
    "recharged",
    "sparse_chains",
    "start_distribution",
    "trim",
    "trimmed",
]
