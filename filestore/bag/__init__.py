"""One bag: its record, its tag files, and reading them back."""
