"""What trajectories measure for each question, and how that becomes an answer."""
