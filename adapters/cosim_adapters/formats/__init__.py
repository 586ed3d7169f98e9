"""Feeder formats other than OpenDSS's own. Each is translated into a plain .dss script."""
