"""Run the chosen cases and print their table."""

import argparse
import os
import sys
from pathlib import Path

from . import report
from .data import MissingData
from .figures import Figure
from .isolation import Bench, WorkloadError
from .registry import Case, all_cases


def main() -> int:
    """The exit code is 1 if a target is missed or a case fails."""
    # Or KeOps would announce, on the table's stream, that there is no GPU.
    os.environ.setdefault("KEOPS_VERBOSE", "0")
    cases = all_cases()
    arguments = _parse(cases)
    bench = Bench(arguments.threads, arguments.limit, arguments.quick)
    setting = report.setting(bench)
    results: dict[str, list[Figure]] = {}
    try:
        for name in dict.fromkeys(arguments.cases or cases):
            print(f"{name}:", file=sys.stderr)
            results[name] = figures = []
            try:
                for figure in cases[name](bench):
                    figures.append(figure.unjudged() if bench.quick else figure)
            except MissingData as error:
                figures.append(Figure(str(error), status="skipped"))
            except WorkloadError as error:
                figures.append(Figure(str(error), status="failed"))
    finally:
        # An interrupt keeps what has been measured.
        print(report.markdown(setting, results))
        if arguments.json:
            arguments.json.write_text(report.as_json(setting, results), encoding="utf-8")
    return int(any(f.verdict in ("missed", "failed") for figures in results.values() for f in figures))


def _parse(cases: dict[str, Case]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description="Measure speed and accuracy beside GPBoost.",
        epilog="cases:\n" + "\n".join(f"  {name:<18}{case.__doc__}" for name, case in cases.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    parser.add_argument("cases", nargs="*", metavar="CASE", help="default: all")
    parser.add_argument("--quick", action="store_true", help="small data and no verdicts, to check the setup")
    parser.add_argument("--threads", type=int, default=cores, help="for both sides (default: %(default)s)")
    parser.add_argument(
        "--limit", type=float, default=600, metavar="SECONDS", help="for one run of GPBoost (default: 600)"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write the figures here")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in cases]:
        parser.error(f"there is no case {unknown[0]!r}; choose from {', '.join(cases)}")
    if arguments.threads < 1 or not 0 < arguments.limit <= 1e6:
        parser.error("--threads must be at least 1, and --limit between 0 and a million seconds")
    if arguments.json and (arguments.json.is_dir() or not arguments.json.parent.is_dir()):
        parser.error("--json must name a file in an existing folder")
    return arguments


if __name__ == "__main__":
    sys.exit(main())
