"""Ref listings, and what they tell of tips and tags."""
