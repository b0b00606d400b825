"""The pipelines that turn streams into results, and those results.

`fitting` makes curves and `averaging` makes numbers. Both begin with `reduction`, and `outcomes`
runs both for all observables of a run.
"""
