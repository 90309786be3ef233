"""A fitted harvest chain against its trace."""

import numpy as np
from scipy import fft

from baselines.plots.style import Plot, line_style, new_figure
from ehdd_gym.model import start_law
from ehdd_gym.traces import HarvestFit, Trace, level_of

_TWO_DAYS_S = 172_800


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
    law, centred = start_law(fit.harvest_matrix), np.array(fit.harvest_units) - fit.mean_units
    covariances, later = np.empty(lags), centred
    for lag in range(lags):
        covariances[lag], later = law @ (centred * later), fit.harvest_matrix @ later
    return covariances / (covariances[0] or np.nan)


def dark_spells(values: np.ndarray, edges: tuple[float, ...]) -> np.ndarray:
    """The lengths of stays in the lowest level whose both ends were seen."""
    kinds = np.concatenate([[2], np.where(np.isnan(values), 2, level_of(values, edges) > 0), [2]])
    starts = np.flatnonzero(np.diff(kinds, prepend=-1))
    runs, lengths = kinds[starts], np.diff(starts, append=len(kinds))
    return lengths[1:-1][(runs[1:-1] == 0) & (runs[:-2] == 1) & (runs[2:] == 1)]


def fit_plot(trace: Trace, fit: HarvestFit) -> Plot:
    figure, ((shares, memory, spells),) = new_figure(1, 3, (4.2, 3.3))
    levels, readings = np.arange(len(fit.edges)), trace.values[~np.isnan(trace.values)]
    seen = np.bincount(level_of(readings, fit.edges), minlength=len(levels)) / len(readings)
    shares.bar(levels - 0.2, seen, 0.4, color="0.25", label="trace")
    shares.bar(
        levels + 0.2, start_law(fit.harvest_matrix), 0.4, color="white", edgecolor="#0072B2", hatch="//", label="chain"
    )
    shares.set(title="Levels", xlabel="harvest (units a slot)", ylabel="share of slots")
    shares.set_xticks(levels, fit.harvest_units)

    slot_length, unit = (1.0, "slots") if trace.step_s is None else (trace.step_s / 3600, "h")
    lags = int(min(np.clip(_TWO_DAYS_S / (trace.step_s or 3600), 48, 20_000) + 1, len(trace.values) // 2 + 1))
    styles = [line_style(index) | {"marker": None, "label": name} for index, name in enumerate(("trace", "chain"))]
    memory.plot(np.arange(lags) * slot_length, trace_autocorrelation(trace.values, lags), **styles[0])
    memory.plot(np.arange(lags) * slot_length, chain_autocorrelation(fit, lags), **styles[1])
    memory.set(title="Autocorrelation", xlabel=f"lag ({unit})", ylabel="correlation")

    lengths = np.sort(dark_spells(trace.values, fit.edges))
    slots = np.unique(np.linspace(0, 1.5 * lengths[-1] + 2 if len(lengths) else lags, 500).astype(int))
    if len(lengths):
        spells.step(
            slots * slot_length, 1 - np.searchsorted(lengths, slots, "right") / len(lengths), where="post", **styles[0]
        )
    spells.step(slots * slot_length, fit.harvest_matrix[0, 0] ** slots, where="post", **styles[1])
    spells.set(
        title="Dark spells (stays in the lowest level)", xlabel=f"length ({unit})", ylabel="share that last longer"
    )
    for axes in (shares, memory, spells):
        axes.legend()
    return Plot(figure, [])
