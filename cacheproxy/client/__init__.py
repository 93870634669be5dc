"""What runs on a developer's machine. It writes git config; stock git does the rest."""
