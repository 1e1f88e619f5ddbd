"""The fit of a bath whose rates are all positive."""
