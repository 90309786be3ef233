"""Two made-up days of light, written in the standard irradiance formats."""

import numpy as np
import pandas as pd

TIMES = pd.date_range("2018-01-01", periods=48, freq="h")
LIGHT = np.round(np.maximum(500 * np.sin((TIMES.hour.to_numpy() - 6) * np.pi / 12), 0) * (1 + np.arange(48) % 5 / 9))


def _text(head, row, foot=()):
    return "\n".join([*head, *map(row, TIMES, LIGHT), *foot]) + "\n"


def _pvgis():
    """pvlib expects a whole year, so the two days repeat."""
    head = ["Latitude (decimal degrees): 40.000", "Longitude (decimal degrees): 5.000", "Elevation (m): 10.0"]
    head += ["Irradiance Time Offset (h): 0.0", "month,year", *(f"{month},{2005 + month}" for month in range(1, 13))]
    hours = zip(pd.date_range("2018-01-01", periods=8760, freq="h"), np.resize(LIGHT, 8760), strict=True)
    rows = [f"{2005 + t.month}{t:%m%d:%H%M},4.5,{v},0.0" for t, v in hours]
    foot = ["", "T2m: air temperature", "G(h): global irradiance", "Gb(n): beam irradiance", "", "PVGIS"]
    return "\n".join([*head, "time(UTC),T2m,G(h),Gb(n)", *rows, *foot]) + "\n"


STANDARD_FILES = {
    "EPW": _text(
        ["LOCATION,Here,-,-,-,0,40.0,5.0,1,10", *["COMMENTS 1,none"] * 6, "DATA PERIODS,1,1,Data,Monday,1/1,1/2"],
        lambda t, v: f"{t.year},{t.month},{t.day},{t.hour + 1},0,?,4.5,1.0,80,99000,9999,9999,280,{v}" + ",0" * 21,
    ),
    "PVGIS": _pvgis(),
    "NSRDB": _text(
        [
            "Source,Location ID,Latitude,Longitude,Time Zone,Elevation,Local Time Zone",
            "NSRDB,1,40.0,-100.0,-7,900,-7",
            "Year,Month,Day,Hour,Minute,Clearsky GHI,GHI,Temperature",
        ],
        lambda t, v: f"{t.year},{t.month},{t.day},{t.hour},0,900,{v},4.5",
    ),
    "SURFRAD": _text(
        [" Here", "   40.00  100.00 900 m version 1"],
        lambda t, v: f" {t:%Y %j %m %d %H %M} 0.0 50.0 {v} 0" + " 1.0 0" * 19,
    ),
    "MIDC": _text(
        ["DATE (MM/DD/YYYY),MST,Global PSP [W/m^2],Global PSP (Accumulated) [kWhr/m^2]"],
        lambda t, v: f"{t:%m/%d/%Y,%H:%M},{v or -7.5},{t.hour / 8}",
    ),
}
