"""The one form that every input takes before it is fitted, and its hierarchy of bins."""
