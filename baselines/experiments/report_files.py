"""A report replaces the one before it in its folder, and never a user's own file that has the same name."""

import re
from collections.abc import Iterable
from pathlib import Path

from ehdd_gym.paths import PICTURE_MARK, PathLike, check_ours_to_replace

# Every column that a report has had. A table with any other is the user's, or holds their work.
_COLUMN = (
    rb"(scenario|algorithm|seed|criterion|constraint|status|failure|steps|seconds|cpu_seconds|value|error_bound|exact"
    rb"|score|mean_power_mw|kept_limit|run|all_steps_counted|note|over_budget|runs|iqm_score|low|high|runs_over_limit"
    rb"|runs_over_budget|most_steps|score_error|far_over_limit|counted_score|runs_far_over_limit|worst_id|worst_score"
    rb"|told_structure)"
)
_OPENINGS = {
    ".csv": rb"\s*\Z|(?=.*,(status,failure|seconds,cpu_seconds|runs,iqm_score|runs,score,low)\b)(%b,)+%b\r?\n"
    % (_COLUMN, _COLUMN),
    ".json": rb'\{\s*"format_version": \d+,\s*"steps": \d+,\s*"runs"',
    # Before 0.3.0 a picture had no mark. It is known by Matplotlib's name and our unusual 130 dots an inch.
    ".png": rb"(?s).{0,200}Matplotlib.{0,100}pHYs\x00\x00\x13\xfe",
}


def check_report_files(folder: PathLike, names: Iterable[str]) -> None:
    for path in (Path(folder, name) for name in names):

        def is_ours(content: bytes, opening: bytes | None = _OPENINGS.get(path.suffix)) -> bool:
            return PICTURE_MARK.encode() in content or bool(opening and re.match(opening, content))

        check_ours_to_replace(path, is_ours, "choose another folder")
