"""Settings that hold for the tests and for the examples in docstrings."""

import os

import pytest

# Each test worker has a core of its own, so further threads in BLAS and PyTorch would only wait on each other. numba is
# among these because importing QuantEcon starts its threads, and that raises PyTorch's number too.
for library in ("OMP", "OPENBLAS", "NUMBA"):
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")


@pytest.fixture(autouse=True)
def _scratch_folder_for_examples(request):
    """Some examples write files."""
    if isinstance(request.node, pytest.DoctestItem):
        request.getfixturevalue("monkeypatch").chdir(request.getfixturevalue("tmp_path"))
