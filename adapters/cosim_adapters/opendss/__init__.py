"""OpenDSS, in process, through opendssdirect.py."""
