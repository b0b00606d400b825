"""`python -m bhm_mpi` is the command `bhm-mpi`."""

from bhm_mpi.cli import main

raise SystemExit(main())
