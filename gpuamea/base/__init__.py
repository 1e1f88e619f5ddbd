"""What every room may use: errors, options, messages and plain numerics."""
