"""Exact figures for a fixed policy, from the law of the joint state."""
