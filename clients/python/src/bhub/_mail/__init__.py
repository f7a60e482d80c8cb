"""Kept messages: sending them until the hub has them, and reading a mailbox."""
