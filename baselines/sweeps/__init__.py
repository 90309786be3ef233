"""Scenarios × algorithms × seeds, on local processes or a Dask cluster."""
