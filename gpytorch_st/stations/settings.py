"""The validated options of a forecaster."""

from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from .._checks import check_choice, check_count
from .reading import canonical
from .reading.columns import KEYS

METHODS = ("vecchia", "vecchia_euclidean", "fitc", "fitc_kmeans", "vif")
PRESETS = ("default", "paper")
LIKELIHOODS = ("gaussian", "positive", "zcptn")


@dataclass(frozen=True)
class Settings:
    """The arguments of `Forecaster`, validated. All but the device are saved.

    A file that lacks a field gets the default written here, so the default of a new field must describe the
    behaviour before that field existed. The defaults that users see are those of `Forecaster`.
    """

    target: str
    method: str = "vecchia"
    likelihood: str = "gaussian"
    covariates: tuple[str, ...] | None = None
    num_neighbors: int = 30
    num_inducing: int = 500
    crs: str | None = None
    seed: int = 0
    preset: str = "paper"
    device: str = field(default="cpu", compare=False)
    # With the likelihood "positive", the model describes `target ** (1 / power)`. A fit chooses it.
    power: float | None = None

    def __post_init__(self) -> None:
        if self.target in KEYS:
            raise ValueError(f"target must be a measured variable such as tmax, not {self.target!r}.")
        check_choice(self.method, "method", METHODS)
        check_choice(self.likelihood, "likelihood", LIKELIHOODS)
        if check_choice(self.preset, "preset", PRESETS) == "default" and self.method != "vecchia":
            raise ValueError(
                f'The method {self.method!r} belongs to the paper\'s model. Use the preset "paper".'
            )
        for name, least in ("num_neighbors", 1), ("num_inducing", 1), ("seed", 0):
            object.__setattr__(self, name, check_count(getattr(self, name), name, least))
        if self.covariates is not None:
            given = [self.covariates] if isinstance(self.covariates, str) else self.covariates
            names = tuple(dict.fromkeys(canonical(name) for name in given))
            for name in sorted({*names} & {*KEYS, self.target}):
                raise ValueError(f"{name} cannot be a covariate: the model has it already. Leave it out.")
            object.__setattr__(self, "covariates", names)

    def saved(self) -> dict[str, Any]:
        """Return the arguments that define the model, which holds on any device."""
        return {name: value for name, value in asdict(self).items() if name not in ("device", "power")}

    def to_latent(self, y: np.ndarray) -> np.ndarray:
        """Return the values that the model describes, which for a positive amount are its roots."""
        return y.clip(0) ** (1 / self.power) if self.power else y

    @property
    def censored(self) -> bool:
        """Whether the target is ``max(z, 0) ** power`` for a latent normal ``z``, as rain is."""
        return self.likelihood == "zcptn"
