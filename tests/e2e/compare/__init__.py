"""The side-by-side suite: the same git commands against an origin and through a cache."""
