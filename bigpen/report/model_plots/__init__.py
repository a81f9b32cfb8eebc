"""Plots of fitted estimators: one file a model, and paths.py for what they share."""
