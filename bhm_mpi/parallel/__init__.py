"""The few collectives that bhm-mpi needs. No other package imports mpi4py.

`team.Team` defines them for a single process, and `mpi.MpiTeam` carries them out with MPI.
`launch` decides which of the two a command gets.
"""
