"""Transports that are made of links to neighbours, and that can outlive a rank."""
