"""From a table of numbers to a lead, whose Δ is a number or a matrix at each frequency."""
