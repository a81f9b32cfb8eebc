"""One estimator per file, each a design, a loss and a penalty put together."""
