"""From leads to a few damped sites: which fits a problem needs, and the fits themselves."""
