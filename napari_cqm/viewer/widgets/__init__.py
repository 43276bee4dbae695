"""The dock widgets and their shared parts."""
