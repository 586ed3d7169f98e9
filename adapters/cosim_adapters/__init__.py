"""Everything that touches an external power-flow tool, and the types that all engines share. Private."""
