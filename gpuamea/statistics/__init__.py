"""Numbers with error bars, and how they follow from sums over trajectories."""
