"""Resampling plans, stability, cross-validation, criteria and error bounds."""
