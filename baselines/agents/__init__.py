"""Learning agents: recipes, training, and saved runs."""
