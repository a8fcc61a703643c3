"""One training job: its processes, its parts, its loop and its report."""
