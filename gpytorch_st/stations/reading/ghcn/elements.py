"""What all forms share: ids, elements and flags."""

import re

import numpy as np

from ..options import Options, setting
from ..report import Report

STATION_ID = r"[A-Z]{2}[A-Z0-9][A-Z0-9_-]{8}"
# The elements that are read, with their native units. The units of the others vary from form to form.
NATIVE_UNITS = {"tmax": "0.1C", "tmin": "0.1C", "tavg": "0.1C", "tobs": "0.1C", "prcp": "0.1mm"}
ELEMENT = re.compile(
    r"t(?:max|min|avg|obs|axn|hic|sun)|prcp|snow|snwd|ac[ms][ch]|a(?:dpt|slp|stp|wbt|wdr|wnd)|evap|fmtm"
    r"|(?:da|md)(?:ev|pr|sf|tn|tx|wm)|dwpr|frg[bt]|frth|gaht|m[nx]pn|pgtm|psun|rh(?:av|mn|mx)|s[nx]\d\d"
    r"|w[ds]f[125gim]|wdmv|wes[df]|w[tv]\d\d",
    re.IGNORECASE,
)


def rejected(
    source: str, failed: np.ndarray, presumed: np.ndarray, options: Options, report: Report
) -> np.ndarray:
    """Which values to drop, given which have a quality flag and which the measurement flag `P`."""
    report.tally(source, "dropped {} that failed NOAA's quality checks", failed.sum(), "value", warn=True)
    presumed = presumed & ~failed
    if options.presumed_zeros == "keep":
        report.tally(source, "kept {} flagged as missing, presumed zero", presumed.sum(), "value")
        return failed
    text = f"dropped {{}} flagged as missing, presumed zero; {setting('presumed_zeros', 'keep')} keeps them"
    report.tally(source, text, presumed.sum(), "value", warn=True)
    return failed | presumed


def report_left_out(source: str, element: str, number: int, report: Report) -> None:
    """Count the values of an element that is not read."""
    if element.lower() == "mdpr":
        report.tally(source, "left out {} of precipitation (MDPR)", number, "multi-day total")
    else:
        text = f"left out {{}} of elements other than {', '.join(NATIVE_UNITS).upper()}"
        report.tally(source, text, number, "value", example=f"such as {element.upper()}")
