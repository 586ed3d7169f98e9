"""What users write, with each key's unit, default and meaning. Start at `scenario`, the top level."""
