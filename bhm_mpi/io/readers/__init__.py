"""Other people's files and histograms, and our own files as the data of a new fit."""
