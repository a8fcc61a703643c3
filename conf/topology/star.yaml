# Agent 0 is the hub.
name: star
