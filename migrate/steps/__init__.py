"""The steps of a migration. Each returns what it found."""
