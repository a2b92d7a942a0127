"""One suite of hard matrices, for every route of every library."""
