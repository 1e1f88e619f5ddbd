"""The fit of a bath whose rates may have either sign."""
