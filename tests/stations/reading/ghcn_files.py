"""Simulated observations, written in each of GHCN-Daily's forms."""

import numpy as np
import pandas as pd

PLACES = {
    "FJ000091650": (177.05, -12.5, 26.0),
    "TN000091788": (-175.2, -21.15, -999.9),
    "USC00010001": (-86.25, 32.5, 1204.5),
}
# Station, day, element, value in tenths, measurement flag, quality flag.
_rng = np.random.default_rng(0)
RECORDS = [
    (station, day, element, int(_rng.integers(low, 350)), "", "")
    for station in PLACES
    for day in pd.date_range("2020-02-27", "2020-03-02")
    for element, low in (("PRCP", 0), ("TMAX", -200))
]
RECORDS[1] = (*RECORDS[1][:5], "I")
RECORDS[2] = (*RECORDS[2][:3], 0, "T", "")
RECORDS[4] = (*RECORDS[4][:3], 0, "P", "")
OTHERS = [(*RECORDS[0][:2], "MDPR", 500, "", ""), (*RECORDS[0][:2], "WT01", 1, "", "")]


def expected():
    rows = {}
    for station, day, element, value, measurement, quality in RECORDS:
        lon, lat, height = PLACES[station]
        row = rows.setdefault((day, station), {"station": station, "date": day, "lon": lon, "lat": lat})
        row["elevation"] = np.nan if height == -999.9 else height
        row[element.lower()] = np.nan if quality or measurement == "P" else value / 10
    return pd.DataFrame([rows[key] for key in sorted(rows)]).astype({"date": "datetime64[s]"})


def station_list():
    return "".join(
        f"{s} {lat:8.4f} {lon:9.4f} {h:6.1f}    {'SOME PLACE':44}\n" for s, (lon, lat, h) in PLACES.items()
    )


def by_year(header=False):
    lines = [f"{s},{day:%Y%m%d},{e},{v},{m},{q},E,0700\n" for s, day, e, v, m, q in RECORDS + OTHERS]
    return "ID,DATE,ELEMENT,DATA_VALUE,M_FLAG,Q_FLAG,S_FLAG,OBS_TIME\n" * header + "".join(lines)


def dly():
    months = {}
    for s, day, e, v, m, q in RECORDS + OTHERS:
        months.setdefault(f"{s}{day:%Y%m}{e}", ["-9999   "] * 31)[day.day - 1] = f"{v:5}{m:1}{q:1}E"
    return "".join(head + "".join(days) + "\n" for head, days in months.items())


def export(keys, spell, prefix="", dates="%Y-%m-%d"):
    """A table with these key columns, in which `spell(element, tenths)` writes a value."""
    lines = [[*keys.split(), "PRCP", "PRCP_ATTRIBUTES", "TMAX", "TMAX_ATTRIBUTES", "MDPR"]]
    for pair in zip(RECORDS[::2], RECORDS[1::2], strict=True):
        station, day = pair[0][:2]
        known = dict(zip(("LONGITUDE", "LATITUDE", "ELEVATION"), PLACES[station], strict=True))
        known |= {"STATION": prefix + station, "DATE": f"{day:{dates}}"}
        cells = [known.get(key, "SOME PLACE, XX") for key in keys.split()]
        lines.append(
            cells + [cell for _, _, e, v, m, q in pair for cell in (spell(e, v), f"{m},{q},E")] + [""]
        )
    return "".join(",".join(f'"{cell}"' for cell in line) + "\n" for line in lines)


ACCESS = "STATION DATE LATITUDE LONGITUDE ELEVATION NAME"
FORMS = {
    "dly": dly(),
    "by_year": by_year(),
    "aws": by_year(header=True),
    "access": export(ACCESS, lambda _, v: f"{v:5}"),
    "access_saved_again": export(ACCESS, lambda _, v: v),
    "service": export("STATION DATE", lambda _, v: f"{v / 10:.1f}"),
    "legacy": export("STATION STATION_NAME DATE", lambda _, v: v, "GHCND:", "%Y%m%d"),
}
