"""`fit`, which composes the parts before it, and its result."""
