"""Read-ahead: adds to a lazy fetch what a walk through history will ask for next."""
