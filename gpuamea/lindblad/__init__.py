"""The waist: a Lindblad system, its jump operators and time scales, and what can be asked of it."""
