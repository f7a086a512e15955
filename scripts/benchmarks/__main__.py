"""Run the chosen cases and print their table."""

import argparse
import os
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from . import commits, plot, report
from .data import MissingData
from .figures import Figure, compared
from .isolation import Bench, WorkloadError
from .options import describe, resolve
from .registry import Case, all_cases


def main() -> int:
    """The exit code is 1 if a target is missed or a case fails."""
    # Or KeOps would announce, on the table's stream, that there is no GPU.
    os.environ.setdefault("KEOPS_VERBOSE", "0")
    cases = all_cases()
    arguments = _parse(cases)
    bench = Bench(
        arguments.threads,
        arguments.limit,
        arguments.quick,
        arguments.device,
        arguments.against,
        1 if arguments.quick else arguments.rounds,
    )
    setting = report.setting(bench)
    results: dict[str, list[Figure]] = {}
    print(report.heading(setting), flush=True)
    for name, options in arguments.options.items():
        results[name] = []
        for figure in _figures(cases[name], bench, options):
            # At once, so that an interrupt keeps what has been measured.
            results[name].append(figure)
            print(report.row(name, figure), flush=True)
            if arguments.json:
                arguments.json.write_text(report.as_json(setting, results), encoding="utf-8")
    if curves := [figure for figures in results.values() for figure in figures if figure.curve]:
        plot.scaling(curves, arguments.plot, setting)
        print(f"Drew {arguments.plot}.", file=sys.stderr)
    return int(any(f.verdict in ("missed", "failed") for figures in results.values() for f in figures))


def _figures(case: Case, bench: Bench, options: dict[str, Any]) -> Iterator[Figure]:
    try:
        for figure in _with_comparisons(case(bench, **options), bench):
            yield figure.unjudged() if bench.quick else figure
    except MissingData as error:
        yield Figure(str(error), status="skipped")
    except WorkloadError as error:
        yield Figure(str(error), status="failed")


def _with_comparisons(figures: Iterator[Figure], bench: Bench) -> Iterator[Figure]:
    for figure in figures:
        yield figure
        while bench.comparisons:
            yield from compared(bench.comparisons.pop(0), bench.against.name)


def _parse(cases: dict[str, Case]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description="Measure speed and accuracy beside GPBoost.",
        epilog="cases:\n"
        + "\n".join(f"  {name:<24}{case.__doc__}{describe(case)}" for name, case in cases.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser.add_argument("cases", nargs="*", metavar="CASE", help="default: all")
    parser.add_argument("--quick", action="store_true", help="small data and no verdicts, to check the setup")
    parser.add_argument("--threads", type=int, default=cores, help="for both sides (default: %(default)s)")
    parser.add_argument(
        "--limit", type=float, default=600, metavar="SECONDS", help="for one run of GPBoost (default: 600)"
    )
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu", help="for gpytorch_st alone")
    parser.add_argument(
        "--plot",
        type=Path,
        default="scaling.png",
        metavar="FILE",
        help="of the case scaling (default: %(default)s)",
    )
    parser.add_argument(
        "--against", metavar="COMMIT", help="also run our workloads with this commit's package"
    )
    parser.add_argument("--rounds", type=int, default=3, help="turns of each side in --against (default: 3)")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="[CASE.]NAME=VALUE",
        help="an option listed below; of a list, keep some items, as in sets=1,9",
    )
    arguments = parser.parse_intermixed_args()
    if unknown := [name for name in arguments.cases if name not in cases]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(cases)}")
    if arguments.threads < 1 or not 0 < arguments.limit <= 1e6:
        parser.error("--threads must be at least 1, and --limit between 0 and a million seconds")
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    for flag, path in (("--json", arguments.json), ("--plot", arguments.plot)):
        if path and (path.is_dir() or not path.parent.is_dir()):
            parser.error(f"{flag} must name a file in an existing folder")
    # Not at the top, where the processes of GPBoost would import it too.
    import torch

    if arguments.device == "cuda" and not torch.cuda.is_available():
        parser.error("torch finds no GPU; install its CUDA build, or leave out --device")
    try:
        chosen = {name: cases[name] for name in arguments.cases or cases}
        arguments.options = resolve(chosen, arguments.set, arguments.quick)
        arguments.against = commits.export(arguments.against) if arguments.against else None
    except ValueError as error:
        parser.error(str(error))
    return arguments


if __name__ == "__main__":
    sys.exit(main())
