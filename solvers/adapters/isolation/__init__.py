"""Keeps the user's objects apart from scoring, which works on copies of them.

No copier can follow all of Python, so the copy is checked against the user's own policy, which is scored in its place
if the two differ. The copier is frozen: a habit that it cannot follow is left to that check.
"""

from solvers.adapters.isolation.episodes import Isolation
from solvers.adapters.isolation.isolator import Isolator
from solvers.adapters.isolation.kinds import is_users
from solvers.adapters.isolation.restart import StartAgain

__all__ = ["Isolation", "Isolator", "StartAgain", "is_users"]
