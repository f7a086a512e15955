from typing import Literal

import pytest

from scripts.benchmarks.options import quick, resolve


@quick(fields=2)
def study(bench, fields: int = 10, sets: tuple[int, ...] = (1, 2, 9)):
    pass


def other(bench, fields: int = 5, refit: Literal["monthly", "never"] = "monthly"):
    pass


CASES = {"study": study, "other": other}


def test_options_reach_the_cases_that_have_them():
    assert resolve(CASES, [], True) == {"study": {"fields": 2}, "other": {}}
    assert resolve(CASES, ["fields=3", "other.fields=4", "sets=9,1", "refit=never"], True) == {
        "study": {"fields": 3, "sets": (9, 1)},
        "other": {"fields": 4, "refit": "never"},
    }


@pytest.mark.parametrize(
    "text, message",
    [
        ("feilds=3", "no chosen case"),
        ("other.sets=1", "no chosen case"),
        ("fields", "whole number"),
        ("fields=0", "whole number"),
        ("sets=3", "1, 2, 9"),
        ("refit=daily", "monthly, never"),
    ],
)
def test_a_bad_option_is_refused(text, message):
    with pytest.raises(ValueError, match=message):
        resolve(CASES, [text], False)
