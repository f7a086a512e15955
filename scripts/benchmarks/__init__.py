"""Speed and accuracy beside GPBoost. Run `scripts/benchmark`, or `python -m scripts.benchmarks`.

To add a case, put a module in `cases/` with a generator under `@case`: it runs workloads, such as those of
`ours` and `peer`, through its `Bench` and yields one `Figure` for each line of the table. Its keyword
arguments are options for `--set`.
"""
