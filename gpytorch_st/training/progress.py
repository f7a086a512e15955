"""A progress bar for terminals and notebooks."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from .result import Iteration


@contextmanager
def progress_bar(show: bool | None) -> Iterator[Callable[[Iteration], None]]:
    """Yield a function that shows an iteration. With `None`, it does so only if someone is watching."""
    if not (_interactive() if show is None else show):
        yield lambda state: None
        return
    # In a notebook this import loads the widgets, which is slow.
    from tqdm.auto import tqdm

    with tqdm(desc="Fitting", bar_format="{desc}: {n} iterations [{elapsed}{postfix}]") as bar:

        def report(state: Iteration) -> None:
            bar.set_postfix_str(f"objective {state.objective:.6f}", refresh=False)
            bar.update(state.iteration - bar.n)

        yield report


def _interactive() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
