"""The tables of a problem file that stand on their own: their keys, and what they make."""
