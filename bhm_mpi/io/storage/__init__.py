"""The files that we write: results, checkpoints and exports."""
