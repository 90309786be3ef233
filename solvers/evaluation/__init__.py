"""Scoring any policy: exactly where the joint state fits, and by simulation elsewhere."""
