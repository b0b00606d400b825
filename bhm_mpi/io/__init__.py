"""Files: `readers` opens other people's, and `storage` writes and opens ours."""
