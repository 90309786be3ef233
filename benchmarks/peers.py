"""The exact solver beside QuantEcon and mdpsolver, which are given the matrix for free. It needs about 9 GB."""

import time
from functools import partial

import numpy as np
from quantecon.markov import DiscreteDP
from timing import EVEN, UNEVEN, best_seconds

import solvers
from ehdd_gym import Scenario
from solvers.joint.export import ExportedMDP


def time_mdpsolver(mdp: ExportedMDP) -> tuple[float, float]:
    """Seconds in `solve`, and the value. Its input is nested lists, by state and then action."""
    import mdpsolver

    firsts = np.searchsorted(mdp.s_indices, np.arange(len(mdp.states) + 1))
    pairs = [range(firsts[state], firsts[state + 1]) for state in range(len(mdp.states))]

    def nested(entries: np.ndarray) -> list:
        return [[entries[mdp.Q.indptr[p] : mdp.Q.indptr[p + 1]].tolist() for p in own] for own in pairs]

    model = mdpsolver.model()
    rewards = [mdp.R[own].tolist() for own in pairs]
    model.mdp(mdp.beta, rewards, tranMatProbs=nested(mdp.Q.data), tranMatColumns=nested(mdp.Q.indices))
    start = time.perf_counter()
    model.solve(algorithm="mpi", tolerance=1e-6)
    return time.perf_counter() - start, float(mdp.start @ model.getValueVector())


def beside_quantecon(name: str, scenario: Scenario, mdp: ExportedMDP) -> float:
    """Returns our seconds."""
    ours = partial(solvers.solve_optimal, scenario)
    quantecon = partial(DiscreteDP(*mdp).solve, "modified_policy_iteration", epsilon=1e-6)
    ours_s, quantecon_s = best_seconds(ours, quantecon)
    print(f"{name}: ours {ours_s:.4f} s, value {ours().value:.6f}; {mdp.Q.nnz:,} matrix entries")
    print(f"  QuantEcon {quantecon_s:.3f} s ({quantecon_s / ours_s:.0f}x), value {mdp.start @ quantecon().v:.6f}")
    return ours_s


def main() -> None:
    for name, scenario in (("even", EVEN), ("uneven", UNEVEN)):
        mdp = solvers.export_mdp(scenario)
        ours_s = beside_quantecon(name, scenario, mdp)
        mdpsolver_s, value = time_mdpsolver(mdp)
        print(f"  mdpsolver {mdpsolver_s:.3f} s ({mdpsolver_s / ours_s:.0f}x), value {value:.6f}", flush=True)


if __name__ == "__main__":
    main()
