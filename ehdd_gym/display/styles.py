"""The names of the styles that a picture can be drawn in. They can be checked without loading Matplotlib."""

from ehdd_gym.errors import check_choice

# Those for print have the widths of IEEE's columns.
WIDTHS_IN = {"screen": None, "one-column": 3.5, "two-column": 7.16}


def checked_style(style: str | None) -> str | None:
    if style is not None:
        check_choice("style", style, WIDTHS_IN)
    return style
