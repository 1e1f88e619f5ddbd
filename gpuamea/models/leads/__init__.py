"""Reservoirs, as their hybridization."""
