"""A live run of a study: ranks, device, clock, signals and checkpoints."""
