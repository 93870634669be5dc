"""HTTP to parents and the origin: order, health and time limits."""
