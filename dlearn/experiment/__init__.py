"""The command-line application. Nothing in here is public but its commands and its config."""
