"""A fitted harvest chain against its trace."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import fft

from ehdd_gym.display.pictures import Plot, Style, line_style, plot_of
from ehdd_gym.model import start_distribution
from ehdd_gym.traces import HarvestFit, Trace, by_day, level_of

_TWO_DAYS_S = 172_800
_TRACE_STYLE = line_style(0, Style(None), marker=None, label="trace")
_CHAIN_STYLE = line_style(1, Style(None), marker=None, label="chain")


def trace_autocorrelation(values: np.ndarray, lags: int) -> np.ndarray:
    """Over the pairs of samples that are both present."""
    present = ~np.isnan(values)
    length = fft.next_fast_len(len(values) + lags, real=True)
    products, pairs = (
        fft.irfft(np.abs(fft.rfft(series, length)) ** 2, length)[:lags]
        for series in (np.where(present, values - np.nanmean(values), 0.0), present)
    )
    return np.where(pairs > 0.5, products / np.maximum(pairs, 1), np.nan) / np.nanvar(values)


def chain_autocorrelation(fit: HarvestFit, lags: int) -> np.ndarray:
    distribution, centred = start_distribution(fit.harvest_matrix), np.array(fit.harvest_units) - fit.mean_units
    covariances, later = np.empty(lags), centred
    for lag in range(lags):
        covariances[lag], later = distribution @ (centred * later), fit.harvest_matrix @ later
    return covariances / (covariances[0] or np.nan)


def dark_spells(values: np.ndarray, edges: tuple[float, ...]) -> np.ndarray:
    """The lengths of stays in the lowest level whose both ends were seen."""
    kinds = np.concatenate([[2], np.where(np.isnan(values), 2, level_of(values, edges) > 0), [2]])
    starts = np.flatnonzero(np.diff(kinds, prepend=-1))
    runs, lengths = kinds[starts], np.diff(starts, append=len(kinds))
    return lengths[1:-1][(runs[1:-1] == 0) & (runs[:-2] == 1) & (runs[2:] == 1)]


def _draw_levels(axes: Axes, trace: Trace, fit: HarvestFit) -> None:
    levels, readings = np.arange(len(fit.edges)), trace.values[~np.isnan(trace.values)]
    seen = np.bincount(level_of(readings, fit.edges), minlength=len(levels)) / len(readings)
    axes.bar(levels - 0.2, seen, 0.4, color="0.25", label="trace")
    axes.bar(
        levels + 0.2,
        start_distribution(fit.harvest_matrix),
        0.4,
        color="white",
        edgecolor="#0072B2",
        hatch="//",
        label="chain",
    )
    axes.set(title="Levels", xlabel="harvest (units a slot)", ylabel="share of slots")
    axes.set_xticks(levels, [str(units) for units in fit.harvest_units])


def _slot_length(trace: Trace) -> tuple[float, str]:
    return (1.0, "slots") if trace.step_s is None else (trace.step_s / 3600, "h")


def _count_lags(trace: Trace) -> int:
    return int(min(np.clip(_TWO_DAYS_S / (trace.step_s or 3600), 48, 20_000) + 1, len(trace.values) // 2 + 1))


def _draw_autocorrelation(axes: Axes, trace: Trace, fit: HarvestFit) -> None:
    (slot_length, unit), lags = _slot_length(trace), _count_lags(trace)
    axes.plot(np.arange(lags) * slot_length, trace_autocorrelation(trace.values, lags), **_TRACE_STYLE)
    axes.plot(np.arange(lags) * slot_length, chain_autocorrelation(fit, lags), **_CHAIN_STYLE)
    axes.set(title="Autocorrelation", xlabel=f"lag ({unit})", ylabel="correlation")


def _draw_dark_spells(axes: Axes, trace: Trace, fit: HarvestFit) -> None:
    (slot_length, unit), lengths = _slot_length(trace), np.sort(dark_spells(trace.values, fit.edges))
    slots = np.unique(np.linspace(0, 1.5 * lengths[-1] + 2 if len(lengths) else _count_lags(trace), 500).astype(int))
    if len(lengths):
        longer = 1 - np.searchsorted(lengths, slots, "right") / len(lengths)
        axes.step(slots * slot_length, longer, where="post", **_TRACE_STYLE)
    axes.step(slots * slot_length, fit.harvest_matrix[0, 0] ** slots, where="post", **_CHAIN_STYLE)
    axes.set(
        title="Dark spells (stays in the lowest level)", xlabel=f"length ({unit})", ylabel="share that last longer"
    )


def _draw_day(axes: Axes, days: np.ndarray, fit: HarvestFit) -> None:
    level_hours, distribution = np.array(fit.times_s) / 3600, start_distribution(fit.harvest_matrix)
    hours, slot_of_level = np.unique(level_hours, return_inverse=True)
    low, high = np.nanquantile(fit.scale * days, [0.1, 0.9], axis=0)
    axes.fill_between(hours, low, high, color="0.88", label="8 days in 10")
    axes.plot(hours, fit.scale * np.nanmean(days, axis=0), **_TRACE_STYLE)
    chain_means = len(hours) * np.bincount(slot_of_level, distribution * fit.harvest_units)
    axes.plot(hours, chain_means, **_CHAIN_STYLE)
    axes.plot(level_hours, fit.harvest_units, ".", color=_CHAIN_STYLE["color"], markersize=4, label="chain's levels")
    axes.set(title="The mean day", xlabel="time of day (h)", ylabel="harvest (units a slot)", xticks=range(0, 25, 6))


def _draw_fit(trace: Trace, fit: HarvestFit, style: Style) -> Figure:
    if fit.times_s is None or fit.step_s is None:
        figure, panels = style.panels(3, (4.2, 3.3))
        for draw, axes in zip((_draw_levels, _draw_autocorrelation, _draw_dark_spells), panels, strict=True):
            draw(axes, trace, fit)
    else:
        (figure, panels), days = style.panels(2, (5.6, 3.3)), by_day(trace, fit.step_s)
        _draw_day(panels[0], days, fit)
        _draw_autocorrelation(panels[1], Trace(days.ravel(), fit.step_s), fit)
    for axes in panels:
        axes.legend(fontsize=None if fit.times_s is None or style.is_print else "small")
    return figure


def fit_plot(trace: Trace, fit: HarvestFit) -> Plot:
    return plot_of(partial(_draw_fit, trace, fit), [])
