"""One function per command. They join the search to the co-simulation."""
