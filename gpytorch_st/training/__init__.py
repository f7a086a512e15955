"""Fit a model's parameters, and the objectives to fit them by.

`fitting.fit` checks the data (`data`) and builds an objective (`objectives`, `forecast`) for the model's kind
of `inference`. `stages` then sets starting values (`initialization`), maps the parameters to one vector
(`transforms`) and runs `lbfgs` on each stage's objective (`head_starts`), with neighbour searches and
restarts between steps (`schedule`). The `result` computes standard errors on request (`uncertainty`).
"""

from .fitting import fit
from .forecast import ForecastLogLikelihood
from .minibatch import MinibatchLogLikelihood
from .objectives import ExactMarginalLogLikelihood
from .result import FitResult
from .schedule import Iteration

__all__ = [
    "ExactMarginalLogLikelihood",
    "FitResult",
    "ForecastLogLikelihood",
    "Iteration",
    "MinibatchLogLikelihood",
    "fit",
]
