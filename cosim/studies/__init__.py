"""What the commands share: setting a study up, running its search, and replaying the finalists."""
