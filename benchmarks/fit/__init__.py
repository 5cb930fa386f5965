"""The scripts that gave the numbers in each method's `defaults.py`: `python -m benchmarks.fit.NAME DATA`."""
