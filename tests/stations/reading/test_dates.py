import datetime

import numpy as np
import pandas as pd
import pytest

from gpytorch_st.stations.reading.dates import parse_day


@pytest.mark.parametrize(
    "value",
    [
        *("2024-05-31", "2024/5/31", "20240531", 20240531, "2024-W22-5", "2024-05-31T23:30-06:00"),
        datetime.date(2024, 5, 31),
        datetime.datetime(2024, 5, 31, 23),
        np.datetime64("2024-05-31T12", "ns"),
        pd.Timestamp("2024-05-31 01:00", tz="Asia/Tokyo"),
        pd.Period("2024-05-31"),
    ],
)
def test_a_date_argument_may_have_any_usual_type(value):
    day = parse_day(value, "start")
    assert day == np.datetime64("2024-05-31") and day.dtype == "datetime64[D]"


@pytest.mark.parametrize("value", ["03/04/2024", "2024-02-30", "soon", "", 5, 1.5, None, pd.NaT, [2024]])
def test_an_ambiguous_or_impossible_date_argument_is_refused(value):
    with pytest.raises(ValueError, match="origin must be a date"):
        parse_day(value, "origin")
