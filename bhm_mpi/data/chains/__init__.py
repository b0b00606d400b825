"""From chains of raw samples to streams, which are independent histograms on common bins.

`chains` has the pipeline. The other modules are its steps:

- `containers` and `arrays` take the chains out of what a user gives.
- `series` holds one chain, and reads it in parts.
- `burn_in` decides how much of its start to discard.
- `bins` chooses the bins, and `lattices` aligns them with rounded samples.
- `oddities` reports what no smooth density can describe.
- `blocks` cuts a chain into streams.
"""
