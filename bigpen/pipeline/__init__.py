"""The jobs that go from files to results, a file per stage."""
