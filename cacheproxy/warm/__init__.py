"""Fetches what clients will want before they ask: on a schedule, and after a push."""
