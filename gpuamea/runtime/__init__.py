"""A live run: ranks, workers, clock, signals and saves. It knows no physics."""
