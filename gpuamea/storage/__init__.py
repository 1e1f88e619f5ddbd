"""Files: results with their checkpoints, and the systems, problems and tables that users write."""
