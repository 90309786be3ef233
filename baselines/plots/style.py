"""What all plots share: lines that differ in grey, plain-text labels, and saving."""

import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from baselines.tables import printable, write_csv
from ehdd_gym.errors import check_choice
from ehdd_gym.files import PathLike, atomic_write, check_writable

_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^vDPX*"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))


def check_picture_path(path: PathLike) -> None:
    check_choice(f"{path}: the file type", Path(path).suffix.lower(), (".png", ".pdf", ".svg"))
    check_writable(path)


@dataclass(frozen=True)
class Plot:
    """A Matplotlib figure, and the numbers in it."""

    figure: Figure
    rows: list[dict[str, Any]]

    def __repr__(self) -> str:
        return f"<Plot with a Matplotlib .figure and {len(self.rows):,} .rows of numbers>"

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        picture = io.BytesIO()
        self.figure.savefig(picture, format="png", dpi=100)
        return picture.getvalue()

    def save(self, path: PathLike, *, csv: bool = True) -> None:
        """Write the picture, whole or not at all.

        Args:
            path: A file name that ends in .png, .pdf or .svg.
            csv: Whether to write the numbers too, in a .csv of the same name.

        Example:
            >>> Plot(Figure(), [{"x": 1}]).save("empty.svg")
        """
        check_picture_path(path)
        with atomic_write(path) as file:
            self.figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=130)
        if csv:
            write_csv(Path(path).with_suffix(".csv"), self.rows)


def new_figure(
    rows: int, columns: int, size_in: tuple[float, float] = (4.6, 3.8), **sharing: Any
) -> tuple[Figure, Any]:
    """`size_in` is each panel's."""
    figure = Figure(figsize=(max(size_in[0] * columns, 6.5), size_in[1] * rows + 0.6), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **sharing)


def line_style(index: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markersize": 5,
        "markerfacecolor": "white",
        "linewidth": 1.3,
    }


def label(text: object) -> str:
    """Matplotlib would read $…$ as mathematics, and hide a label that begins with an underscore."""
    plain = printable(text).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain
