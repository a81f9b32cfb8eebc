"""How fast each model runs, beside what it replaces."""
