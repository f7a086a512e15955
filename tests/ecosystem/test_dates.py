"""The regressor takes dates in every usual form."""

import numpy as np
import pandas as pd
import pytest

import gpytorch_st as gst

pytest.importorskip("sklearn")

PLACES, DAYS = np.tile(np.random.default_rng(0).random((5, 2)), (6, 1)), np.repeat(np.arange(6), 5)
Y = np.sin(3 * PLACES).sum(1) + np.sin(DAYS / 2)
# 1 January 2020 is day 18,262, and New York's midnight is at five in UTC.
DATES, FIRST = pd.Series(pd.Timestamp("2020-01-01") + pd.to_timedelta(DAYS, "D")), 18_262
ZONED = DATES.dt.tz_localize("America/New_York")
FORMS = {
    "datetime64": (DATES, FIRST),
    "date": (DATES.dt.date, FIRST),
    "datetime": (pd.Series([date.to_pydatetime() for date in DATES], dtype=object), FIRST),
    "numpy scalars": (pd.Series(list(DATES.to_numpy()), dtype=object), FIRST),
    "zoned": (ZONED, FIRST + 5 / 24),
    "mixed zones": (pd.concat([ZONED[:9].astype(object), ZONED[9:].dt.tz_convert("UTC")]), FIRST + 5 / 24),
    "period": (DATES.dt.to_period("D"), FIRST),
    "category": (DATES.astype("category"), FIRST),
    "duration": (DATES - DATES[0], 0),
}
CONTAINERS = {
    "frame": lambda frame: frame,
    "array": lambda frame: frame.to_numpy(object),
    "list": lambda frame: frame.to_numpy(object).tolist(),
}


def table(times):
    return pd.DataFrame({"east": PLACES[:, 0], "north": PLACES[:, 1], "time": times})


def fitted(inputs):
    return gst.SpaceTimeRegressor(num_neighbors=5, max_iter=0).fit(inputs, Y)


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("form", FORMS)
def test_dates_count_in_days(form, container):
    times, first = FORMS[form]
    inputs, numbers = CONTAINERS[container](table(times)), np.column_stack([PLACES, first + DAYS])
    regressor = fitted(inputs)
    np.testing.assert_allclose(regressor.model_.train_inputs[0], numbers, rtol=1e-14)
    np.testing.assert_allclose(regressor.predict(inputs[-5:]), fitted(numbers).predict(numbers[-5:]))
    assert pd.DataFrame(inputs).iloc[-1, -1] == times.iloc[-1]


@pytest.mark.parametrize("form", FORMS)
def test_a_missing_date_is_refused(form):
    with pytest.raises(ValueError, match="NaN"):
        fitted(table(FORMS[form][0].mask(DAYS == 0)))


def test_dates_as_text_or_in_another_column_name_the_remedy():
    with pytest.raises(ValueError, match="to_datetime"):
        fitted(table(DATES.astype(str)))
    with pytest.raises(ValueError, match="Move time to the last column"):
        fitted(table(DATES)[["time", "east", "north"]])
