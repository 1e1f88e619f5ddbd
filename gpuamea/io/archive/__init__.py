"""Our result files, with their checkpoints and their lock."""
