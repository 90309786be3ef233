"""Lookahead: one step of planning on an approximate value of what the batteries keep, at any number of sensors."""
