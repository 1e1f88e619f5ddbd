"""Physical reservoirs, as Δ^R(ω) and Δ^K(ω)."""
