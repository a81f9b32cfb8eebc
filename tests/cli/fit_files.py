"""Small simulated inputs for the tests of `bigpen fit` and `bigpen predict`."""

import numpy as np
import pandas as pd


def read(path):
    return pd.read_csv(path, sep="\t", dtype={"sample": str})


def write(path, table, **keywords):
    table.to_csv(path, sep="\t", index_label="sample", **keywords)
    return path


def simulate(n=90, p=12, seed=0):
    """Predictors, and a table of outcomes and covariates in which g1 and g2 matter."""
    random = np.random.default_rng(seed)
    ids = [f"{k:03d}" for k in range(n)]
    X = pd.DataFrame(random.normal(size=(n, p)), ids, [f"g{j + 1}" for j in range(p)])
    signal, age, exposed = X.g1 - X.g2, random.normal(50, 5, n), random.random(n) < 0.5
    time = random.exponential(np.exp(-signal))
    time[random.random(n) < 1 / (1 + np.exp(1 + X.g1))] = np.inf
    censoring = random.uniform(2, 12, n)
    columns = {
        "a": signal + exposed * (1 + X.g1) + 0.1 * age + random.normal(size=n),
        "b": X.g1 + random.normal(size=n),
        "time": np.minimum(time, censoring),
        "event": (time <= censoring).astype(int),
        "age": age,
        "site": random.choice(["north", "east", "west"], n),
        "smoker": np.where(exposed, "yes", "no"),
    }
    return X, pd.DataFrame(columns, ids)


def coded(table):
    """The covariates age and site, with east as the reference."""
    return np.c_[table.age, table.site == "north", table.site == "west"]
