"""A policy and an env of our own kinds in, a number out. `plan` is where to start reading."""
