"""From a user's file to text and rows, once, for tables and graphs."""
