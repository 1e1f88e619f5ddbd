"""From sums over trajectories to results with error bars."""
