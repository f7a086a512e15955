"""``gpytorch-st check``: its arguments. The work is in ``comparison``."""

import argparse


def register(commands: argparse._SubParsersAction) -> None:
    """Add the subcommand."""
    summary = "Check that a GPU gives the CPU's results, on small simulated data."
    parser = commands.add_parser("check", help=summary, description=summary, allow_abbrev=False)
    parser.add_argument("--device", default="cuda", help="default: cuda")
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Print each model's difference from the CPU, and raise a RuntimeError if any is too large."""
    from .comparison import TOLERANCE, differences

    failed = []
    for name, difference in differences(arguments.device):
        agrees = difference <= TOLERANCE
        print(f"{name:<28}{difference:>8.0e}  {'agrees' if agrees else 'DIFFERS'}", flush=True)
        failed += [] if agrees else [name]
    if failed:
        raise RuntimeError(
            f"{arguments.device} differs from the CPU by more than {TOLERANCE:.0e} for: {'; '.join(failed)}. "
            "Use the CPU for these models, and report the output with your versions of torch and KeOps."
        )
