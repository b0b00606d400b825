"""The pipeline of averages: from the streams of all ranks to numbers with errors."""
