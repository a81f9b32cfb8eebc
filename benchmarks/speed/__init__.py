"""bigpen beside its peers: same data, same threads, same objective. Run `python -m benchmarks.speed`."""
