"""Cross-validation.

`cross_validate` (`folds`) labels the rows, and refits if asked. Otherwise `left_out` predicts every row from
the other groups at the model's present parameters. The `result` scores those predictions.
"""

from .folds import cross_validate
from .result import CrossValidation

__all__ = ["CrossValidation", "cross_validate"]
