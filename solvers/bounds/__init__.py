"""Upper bounds on the optimum, for networks too large to solve."""
