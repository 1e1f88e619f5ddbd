"""From a lead to a few damped bath sites."""
