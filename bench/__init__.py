"""Benchmarks beside peers, and simulation studies. Run each as `python -m bench.NAME`."""
