"""A limit on the mean power, which makes a constrained MDP (Altman, *Constrained Markov Decision Processes*, 1999).

It has no duality gap. With D(λ) the optimum of the reward less λ times the power, and both added up as a value is,

    the best value at a limit P  =  min over λ ≥ 0 of  D(λ) + λ · value_of(P).

Each deterministic policy is a line in λ, or a *point* of power and value. `points` finds the best point at one λ,
`optimum` mixes the two that tie at the minimum, and `frontier` traces the best value at every P.
"""
