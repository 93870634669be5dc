"""HTTP to the origin."""
