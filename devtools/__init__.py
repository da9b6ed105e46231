"""Real servers for trying, testing and measuring the project. Not part of the distribution."""
