import re

import numpy as np
import pandas as pd

from gpytorch_st.stations import Backtest
from gpytorch_st.stations.verification.report import render


def page(persistence):
    scores = pd.DataFrame(
        [
            ("gp", "rmse", 3, 0.25),
            ("gp", "coverage90", 0.875, np.inf),
            ("persistence", "rmse", persistence, 1),
        ],
        columns=["model", "metric", "value", "se"],
    ).assign(setting="observed", lead=1)
    forecasts = pd.DataFrame({"station": "A", "lead": 1, "mean": [1.0, 2.0], "observed": [0.0, 9.0]})
    stations = pd.DataFrame({"station": ["A"], "lon": 8.5, "lat": 47, "setting": "observed"})
    design = {"target": "tmax", "start": "2020-01-01", "end": "2020-01-02", "refit": None, "crs": None}
    return render(Backtest(scores, forecasts, stations, pd.DataFrame(), design, ""), [])


def test_the_page_leads_with_the_result_and_marks_the_best_score():
    html = page(persistence=4)
    assert "RMSE is 75% of that of persistence; its 90% intervals cover 87.5%." in html
    assert re.findall(r"<strong>([\d.%]+)</strong>", html) == ["3.000"]
    rows = [re.sub("<.*?>", "", row.replace("</td>", "|")) for row in re.findall("<tr>(<td.*?)</tr>", html)]
    assert rows == [
        "1|gp|3.000 ± 0.250|87.5% ± ?|",
        "|persistence|4.000 ± 1.000|–|",
        "target|tmax|",
        "start|2020-01-01|",
        "end|2020-01-02|",
        "refit|never|",
        "crs|default|",
        "A|observed|8.500|47.000|5.000|-3.000|",
    ]
    assert "RMSE (°C)" in html


def test_a_perfect_baseline_is_not_divided_by():
    assert "of that of" not in page(persistence=0)
