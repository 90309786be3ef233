"""The model-based learner: it estimates the tables from its own steps, and plans on them with our solvers."""
