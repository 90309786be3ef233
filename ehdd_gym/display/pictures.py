"""What all pictures share: a style for the screen or for print, lines that differ in grey, and saving.

A picture is a function from a `Style` to a Matplotlib figure. A `Plot` keeps that function, so that it can draw the
same numbers again in another style.
"""

import hashlib
import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ehdd_gym.display.styles import WIDTHS_IN
from ehdd_gym.display.tables import csv_text, printable
from ehdd_gym.errors import InputError, check_choice, check_flag
from ehdd_gym.files import atomic_write, write_text
from ehdd_gym.paths import PICTURE_MARK, PathLike, check_ours_to_replace, check_writable

_COLOURS = ("#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_MARKERS = "os^vDPX*"
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_SCREEN_DPI, _PRINT_DPI = 130, 600
_LONGEST_LEGEND_LINE = 52
# The file types, each with its key in the metadata for what made the picture.
_MAKER_KEYS = {".png": "Software", ".pdf": "Creator", ".svg": "Creator"}
# STIX comes with Matplotlib, and looks like the Times of a paper's text.
_PRINT_SETTINGS: dict[Any, Any] = {
    "font.family": ["STIXGeneral", "DejaVu Sans"],
    "mathtext.fontset": "stix",
    "font.size": 8,
    "axes.titlesize": "medium",
    "axes.linewidth": 0.6,
    "grid.linewidth": 0.5,
    "hatch.linewidth": 0.6,
}


@dataclass(frozen=True)
class Style:
    """On the screen a figure grows with its panels. In print it has the column's width, and no title."""

    width_in: float | None

    @property
    def is_print(self) -> bool:
        return self.width_in is not None

    def columns_that_fit(self, most: int, least_width_in: float) -> int:
        return most if self.width_in is None else max(min(most, int(self.width_in / least_width_in)), 1)

    def grid(
        self, rows: int, columns: int, screen_in: tuple[float, float], print_height_in: float, **sharing: Any
    ) -> tuple[Figure, Any]:
        """Return a figure, and its panels as [row, column]. The sizes are those of one panel."""
        if self.width_in is None:
            size_in = max(screen_in[0] * columns, 6.5), screen_in[1] * rows + 0.6
        else:
            size_in = self.width_in, print_height_in * rows + 0.2
        figure = Figure(figsize=size_in, layout="constrained")
        return figure, figure.subplots(rows, columns, squeeze=False, **sharing)

    def panels(
        self,
        count: int,
        screen_in: tuple[float, float],
        print_in: tuple[float, float] = (2.2, 2.0),
        most_columns: int = 3,
        **sharing: Any,
    ) -> tuple[Figure, list[Axes]]:
        """Return a figure, and so many panels in as many rows as they need. `print_in` has a panel's least width."""
        columns = self.columns_that_fit(min(count, most_columns), print_in[0])
        figure, grid = self.grid(-(-count // columns), columns, screen_in, print_in[1], **sharing)
        for unused in grid.flat[count:]:
            unused.remove()
        return figure, list(grid.flat[:count])

    def title(self, figure: Figure, text: str) -> None:
        if not self.is_print:
            figure.suptitle(text)

    def legend(self, figure: Figure, panels: Sequence[Axes], **on_screen: Any) -> None:
        """Give each panel its legend or, in print, give them one together. There a label must mean one kind of line."""
        if self.is_print:
            shared_legend(figure, panels)
        else:
            for axes in panels:
                axes.legend(**on_screen)


def shared_legend(figure: Figure, panels: Sequence[Axes]) -> None:
    """One legend for the lines of all the panels, if there are any."""
    entries = (zip(*axes.get_legend_handles_labels(), strict=True) for axes in panels)
    if handles := {name: handle for own in entries for handle, name in own}:
        legend_outside(figure, handles)


def legend_outside(figure: Figure, handles: dict[str, Artist], place: str = "lower center") -> None:
    """Put a legend below or above the panels, in as many columns as fit, and make the figure taller to hold it."""
    names = [textwrap.fill(name, _LONGEST_LEGEND_LINE) if "$" not in name else name for name in handles]
    options: dict[str, Any] = {"loc": f"outside {place}", "frameon": False, "handlelength": 3.2, "borderpad": 0}
    # These numbers of columns leave the rows as evenly filled as they can be.
    for columns in dict.fromkeys(-(-len(names) // rows) for rows in range(1, len(names) + 1)):
        legend = figure.legend(handles.values(), names, ncols=columns, columnspacing=1.2, **options)
        width_in, height_in = (pixels / figure.dpi for pixels in legend.get_window_extent().size)
        if width_in <= figure.get_figwidth() - 0.1 or columns == 1:
            figure.set_figheight(figure.get_figheight() + height_in)
            return
        legend.remove()


def check_picture_path(path: PathLike) -> None:
    check_choice(f"{path}: the file type", Path(path).suffix.lower(), _MAKER_KEYS)
    check_writable(path)


def check_unnamed_picture(path: PathLike, remedy: str) -> None:
    """For a picture whose name we chose."""
    check_picture_path(path)
    check_ours_to_replace(path, lambda content: PICTURE_MARK.encode() in content, remedy)


def _digest(numbers: bytes) -> str:
    return hashlib.sha256(numbers).hexdigest()[:32]


def check_csv_beside(picture: Path, remedy: str, new_numbers: str = "") -> None:
    """A CSV file is ours if a picture of the same name holds its digest, or if it would not change."""

    def is_ours(content: bytes) -> bool:
        pictures = filter(Path.is_file, [picture, *map(picture.with_suffix, _MAKER_KEYS)])
        return content == new_numbers.encode() or any(_digest(content).encode() in own.read_bytes() for own in pictures)

    check_ours_to_replace(picture.with_suffix(".csv"), is_ours, remedy)


@dataclass(frozen=True)
class Plot:
    """A picture, and the numbers in it. A notebook shows it.

    Attributes:
        figure: The Matplotlib figure.
        rows: A dict for each point that is drawn.
    """

    figure: Figure
    rows: list[dict[str, Any]]
    _draw: Callable[[Style], Figure] | None = field(default=None, compare=False)
    _dpi: int = _SCREEN_DPI

    def __repr__(self) -> str:
        return f"<Plot with a Matplotlib .figure and {len(self.rows):,} .rows of numbers>"

    def _repr_png_(self) -> bytes:
        """What a notebook shows."""
        picture = io.BytesIO()
        self.figure.savefig(picture, format="png", dpi=100)
        return picture.getvalue()

    def in_style(self, style: str) -> "Plot":
        """Return the same numbers drawn anew, without any changes that you have made to `.figure`.

        Args:
            style: `"screen"`; or, for a paper, `"one-column"` (3.5 inches wide) or `"two-column"` (7.16 inches).
                Those two have text of 8 points, and no title.

        Returns:
            A new `Plot`.

        Example:
            >>> from baselines import plots
            >>> plots.frontier({"n_sensors": 1}).in_style("one-column").figure.get_figwidth().item()
            3.5
        """
        check_choice("style", style, WIDTHS_IN)
        if self._draw is None:
            raise InputError("style: this plot was made from a finished figure, and cannot be redrawn. Leave it out.")
        if (width_in := WIDTHS_IN[style]) is None:
            return plot_of(self._draw, self.rows)
        with matplotlib.rc_context(_PRINT_SETTINGS):
            figure = self._draw(Style(width_in))
            if len(figure.axes) == 1:
                figure.axes[0].set_title("")
            # Ticks are made when they are first drawn, and take their fonts then.
            figure.draw_without_rendering()
        return Plot(figure, self.rows, self._draw, _PRINT_DPI)

    def save(self, path: PathLike, *, csv: bool = True, style: str | None = None) -> None:
        """Write the picture, whole or not at all. A PDF has TrueType fonts, and none of Type 3.

        Args:
            path: A file name that ends in .png, .pdf or .svg.
            csv: Whether to write the numbers too, in a .csv of the same name. It is refused if a file that we did
                not write has that name.
            style: Draw it anew in this style, as `in_style` does. By default `.figure` is saved as it stands.

        Example:
            >>> Plot(Figure(), [{"x": 1}]).save("empty.svg")
        """
        check_flag("csv", csv)
        check_picture_path(path)
        numbers, suffix = csv_text(self.rows), Path(path).suffix.lower()
        if csv:
            check_csv_beside(Path(path), "give the picture another name, or pass csv=False", numbers)
        plot = self if style is None else self.in_style(style)
        metadata = {_MAKER_KEYS[suffix]: f"{PICTURE_MARK} from the numbers {_digest(numbers.encode())}"}
        with atomic_write(path) as file, matplotlib.rc_context({"pdf.fonttype": 42}):
            plot.figure.savefig(file, format=suffix[1:], dpi=plot._dpi, metadata=metadata)
        if csv:
            write_text(Path(path).with_suffix(".csv"), numbers)


def plot_of(draw: Callable[[Style], Figure], rows: list[dict[str, Any]]) -> Plot:
    """Return the plot for the screen. Give a `partial` and not a closure, so that the plot can be pickled."""
    return Plot(draw(Style(None)), rows, draw)


def save_in_folder(plot: Plot, folder: Path, name: str, pdf_style: str | None) -> None:
    """Write a picture for the screen and its CSV, and a PDF too if it is given a style. The caller checks the names."""
    plot.save(folder / f"{name}.png", csv=False)
    write_text(folder / f"{name}.csv", csv_text(plot.rows))
    if pdf_style is not None:
        plot.save(folder / f"{name}.pdf", csv=False, style=pdf_style)


def line_style(index: int, style: Style, **changes: Any) -> dict[str, Any]:
    """Return the options of a line that differs from the others in its dashes and markers, as well as in its colour."""
    return {
        "color": _COLOURS[index % len(_COLOURS)],
        "marker": _MARKERS[index % len(_MARKERS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "markersize": 3.5 if style.is_print else 5,
        "markerfacecolor": "white",
        "markeredgewidth": 0.8 if style.is_print else 1,
        "linewidth": 1 if style.is_print else 1.3,
    } | changes


def label(text: object) -> str:
    """Matplotlib would read $…$ as mathematics, and hide a label that begins with an underscore."""
    plain = printable(text).replace("$", r"\$")
    return f" {plain}" if plain.startswith("_") else plain
