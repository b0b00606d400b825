"""The spline types, `Curve` and `Surface`, with their bases, integrals and boundary conditions."""
