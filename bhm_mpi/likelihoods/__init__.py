"""How the data were observed: what the bins should hold for a given f, and how likely they are.

`plain` has the base class, and each other kind a module. `kinds.observe` chooses among them.
"""
