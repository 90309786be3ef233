"""The joint state space, held as [batteries, levels] arrays and never as a transition matrix."""
