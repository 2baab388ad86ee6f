"""hardware.yaml: its model, and reading it as people type it."""
