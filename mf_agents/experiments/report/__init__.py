"""What a comparison shows: a table for each task, a summary over them, curves, and the files that hold these."""
