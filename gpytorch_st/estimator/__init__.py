"""`SpaceTimeRegressor`: a scikit-learn interface to the approximations and `fit`.

The `regressor` finds the role of each of its `columns`, builds one of the `models`, and fits it. With
``kernel="auto"``, `selection` chooses a `structure` by `trials` on a `sample` of the rows.
"""

from .models import _Model  # noqa: F401  (Saved regressors name it here.)
from .regressor import APPROXIMATIONS, SpaceTimeRegressor

__all__ = ["APPROXIMATIONS", "SpaceTimeRegressor"]
