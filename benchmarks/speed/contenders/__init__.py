"""Programs that the harness starts, most of them in a peer's own environment."""
