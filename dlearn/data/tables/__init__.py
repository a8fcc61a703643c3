"""Users' tables: finding the files, reading their cells, and encoding them as features."""
