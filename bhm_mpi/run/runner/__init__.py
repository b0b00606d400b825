"""Running a sampler on all ranks: settings, rounds, checkpoints, stopping and status."""
