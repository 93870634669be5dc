"""Running git: one runner, and the commands that several packages share."""
