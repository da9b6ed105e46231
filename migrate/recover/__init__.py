"""Finding out which half is older, and bringing it forward. `procedure.py` has the order."""
