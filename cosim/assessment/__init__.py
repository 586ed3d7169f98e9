"""Metrics, limits and costs. Each is written once, and serves both the search and the co-simulation."""
