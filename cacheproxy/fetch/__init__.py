"""The decisions: hit or miss, and who fetches a miss."""
