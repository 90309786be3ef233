"""Thin adapters over `dynamics.Networks`, one for each library interface."""
