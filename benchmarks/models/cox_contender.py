"""One Cox path in a process of its own: python -m benchmarks.models.cox_contender TOOL FOLDER."""

import sys
from pathlib import Path

import numpy as np

from benchmarks.speed.contenders.serve import serve


def bigpen(task, _folder, request):
    from bigpen import GroupCox

    model = GroupCox(
        groups=np.arange(task["X"].shape[1]) // task["size"], standardize=False, tol=float(request)
    )
    # All that `fit` does, short of choosing a point.
    return model._problem(task["X"], task).fit(task["alphas"]).coef


def adelie(task, _folder, request):
    import adelie

    return adelie.grpnet(
        task["X"],
        adelie.glm.cox(np.zeros_like(task["time"]), task["time"], task["event"].astype(float)),
        groups=np.arange(0, task["X"].shape[1], task["size"]),
        lmda_path=task["alphas"],
        intercept=False,
        tol=float(request),
        irls_tol=float(request),
        early_exit=False,
        progress_bar=False,
    ).betas


def disk(task, folder, _request):
    import zarr

    from bigpen import GroupCox

    X = zarr.open_array(folder / "X.zarr", mode="r")
    groups = np.arange(X.shape[1]) // task["size"]
    return GroupCox(groups=groups, criterion="aic", n_alphas=30, alpha_min_ratio=0.3).fit(X, task).coef_


def main(tool, folder):
    task, fit = dict(np.load(folder / "task.npz")), {"bigpen": bigpen, "adelie": adelie, "disk": disk}[tool]
    serve(
        lambda request: fit(task, folder, request),
        lambda coef: np.save(folder / "coef.npy", coef.toarray() if hasattr(coef, "toarray") else coef),
    )


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
