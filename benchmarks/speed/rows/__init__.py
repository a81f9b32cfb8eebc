"""One file per benchmark. A file defines ROWS, a mapping from a row's name to a function of a Bench that
returns Comparisons; `startup.py` is the smallest example.
"""
