"""Makes a connection, reads and writes its frames, and makes it again when it is lost."""
