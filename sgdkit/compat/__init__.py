"""What exists only so that the files and pickles of earlier releases still open."""
