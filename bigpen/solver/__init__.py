"""Designs, losses, penalties, working sets, paths and certificates."""
