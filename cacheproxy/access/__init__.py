"""Who may read which repository, as the origin last said."""
