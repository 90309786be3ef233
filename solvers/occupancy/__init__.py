"""Exact figures for a fixed policy, from the distribution of the joint state."""
