"""Git's wire and pack formats. No I/O happens here."""
