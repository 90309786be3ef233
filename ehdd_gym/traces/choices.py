"""What the user says about a file, where its content does not say it."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

from ehdd_gym.traces.columns import Columns

ColumnName: TypeAlias = str | int


class Choices(NamedTuple):
    """As in `read_trace`."""

    column: ColumnName | None
    time: ColumnName | Sequence[ColumnName] | None
    decimal: str | None
    day_first: bool | None
    missing: list[str]

    def names_as_time(self, name: str) -> bool:
        return name in self.time_columns(Columns([[name]], lambda position: [], []))

    def time_columns(self, columns: Columns) -> list[ColumnName]:
        """One name for each column. "none" is no column and "a,b" is two, unless a column has that very name."""
        wanted: list[ColumnName] = []
        for name in [self.time] if isinstance(self.time, str) or not isinstance(self.time, Sequence) else self.time:
            if not isinstance(name, str) or columns.matches(name):
                wanted += [] if name is None else [name]
            elif name.casefold() != "none":
                wanted += [part.strip() for part in name.split(",")]
        return wanted
