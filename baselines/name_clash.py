"""Python takes a user's own `solvers.py` for our package of that name. Importing this says so, before it goes wrong."""

import importlib.util
from pathlib import Path

from ehdd_gym.errors import InputError

_found = importlib.util.find_spec("solvers")
if _found and _found.origin and not Path(_found.origin).with_name("mean_limit").is_dir():
    raise InputError(f"solvers: {_found.origin} hides ehdd-gym's own package of that name. Rename it.")
