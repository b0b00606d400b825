"""The few collectives that the package needs. Nothing else imports mpi4py."""
