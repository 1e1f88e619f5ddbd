"""Our own files: results, with their checkpoints."""
