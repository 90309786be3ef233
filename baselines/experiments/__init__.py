"""Many runs, on local processes or a Dask cluster: sweeps, and the suite."""
