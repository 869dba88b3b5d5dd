"""Benchmarks, each run side by side with its peer: ``python -m tests.benchmarks [names]``.

To add one, write a module ``bench_<name>.py`` here. The first line of its docstring is its title,
and its ``run()`` yields a `harness.Comparison` for each target.
"""
