"""What a finished run tells its analyst. Every rank works it out, from sums over all."""
