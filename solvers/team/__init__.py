"""The search for a good team, in which each sensor acts on its own state alone."""
