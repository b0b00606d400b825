"""The bin hierarchy method."""
